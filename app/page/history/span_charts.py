"""The charts of a span, which stay small however long it is."""

from copy import deepcopy

from app.page.history.row_table import RowTable
from app.page.thinned_rows import ThinnedRows
from app.page.trends import UnitTrends
from app.page.views import Json, chart_view
from app.plant.blueprint import Blueprint
from brsl_engine.terms.angles import nearest_turn

CHART_ROWS, TREND_POINTS = 4000, 2000


class SpanCharts:
    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        self._outputs = [ThinnedRows() for _ in blueprint.spec.outputs]
        self._trends = UnitTrends()
        self._unsettled: RowTable | None = None
        self._views: dict[str, Json] = {}
        self._settled_rows = 0

    @property
    def rows(self) -> int:
        return self._settled_rows + (0 if self._unsettled is None else len(self._unsettled.ts))

    def add(self, settled: RowTable, unsettled: RowTable) -> None:
        """`unsettled` takes the place of the last given."""
        self._trends.add(settled, TREND_POINTS)
        for column, rows in enumerate(self._outputs):
            self._add_to(rows, settled, column)
        self._settled_rows += len(settled.ts)
        self._unsettled, self._views = deepcopy(unsettled), {}

    def view(self, output: str) -> Json:
        if output not in self._views:
            column = self._blueprint.spec.outputs.index(output)
            rows, trends = deepcopy((self._outputs[column], self._trends))
            if self._unsettled is not None:
                self._add_to(rows, self._unsettled, column)
                trends.add(self._unsettled, TREND_POINTS)
            rows.thin(CHART_ROWS)
            self._views[output] = {
                "chart": chart_view(rows.ts, rows.values.T, [], output, rows.stride),
                "trends": trends.view(self._blueprint.spec.inputs, TREND_POINTS),
            }
        return self._views[output]

    def _add_to(self, rows: ThinnedRows, table: RowTable, column: int) -> None:
        values = table.outputs[:, column].T.copy()
        if turn := self._blueprint.turns[column]:
            values[0] = nearest_turn(values[0], values[1], turn)
        rows.add(table.ts, values, CHART_ROWS)
