"""What a plant file would cost the states that are stored, found by opening them as a worker would."""

from collections import defaultdict
from collections.abc import Iterator

from app.pipeline import state
from app.pipeline.stats import Stats
from app.plant import Plant
from app.plant.blueprint import blueprints
from app.plant.silence import in_words
from app.rows.aligner import Grid
from app.upkeep.stored import OpenState, as_a_trial, baseline_rows, names_of, open_if_sound, read_partitions
from app.upkeep.topic_access import PartitionReader
from topics.admin import listed, warn
from topics.cluster import connect
from topics.errors import RunError, UserError


def count_of(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


class EditCosts:
    def __init__(self, plant: Plant) -> None:
        self._grids = {blueprint.name: Grid(blueprint) for blueprint in blueprints(plant)}
        self._units: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
        """By model and loss."""
        self.states = self.kept_models = 0

    def add(self, stored: OpenState) -> bool:
        """False if the plant file has no place for it."""
        model, unit = names_of(stored.key)
        grid = self._grids.get(model)
        self.states += 1
        if grid is None or not grid.blueprint.spec.covers(unit):
            why = "its `units` do not match" if grid else "the plant file has no model of this name"
            self._units[model, f"would not be run, as {why}"].add(unit)
            return False
        for loss in self._losses(stored, grid, unit):
            self._units[model, loss].add(unit)
        return True

    def _losses(self, stored: OpenState, grid: Grid, unit: str) -> Iterator[str]:
        blueprint, spec, stats = grid.blueprint, grid.blueprint.spec, Stats()
        with as_a_trial():
            pipeline = state.restore(stored.stored, grid, unit, stats)
        if stats.recalibrations:
            changed = state.misfit(stored.header, stored.model, blueprint)
            rows = blueprint.settings.calibration
            yield f"would recalibrate ({span(rows, spec.period_ms)}), as the plant file changes its {changed}"
        else:
            self.kept_models += 1
        if baseline_rows(pipeline.monitor) < baseline_rows(stored.monitor):
            assert stored.monitor is not None
            if spec.baseline is None:
                yield "would lose the baseline, as the plant file has no `baseline`"
                return
            changed = ", ".join(
                k for k in state.WATCHED if stored.header["meaning"][k] != blueprint.meaning[k]
            )
            loss = "lose the baseline" if stored.monitor.has_baseline else "lose an unfinished baseline"
            yield (
                f"would {loss} and learn a new one ({span(spec.baseline, spec.period_ms)}), as the plant "
                f"file changes its {changed or 'baseline, terms or holds'}"
            )

    def lines(self) -> Iterator[str]:
        for (model, loss), units in sorted(self._units.items()):
            names = listed([repr(unit) for unit in sorted(units)])
            yield f"model {model!r} of {count_of(len(units), 'unit')} ({names}) {loss}"


def span(rows: int, period_ms: int) -> str:
    return f"{rows:,} rows, at least {in_words(rows * period_ms)}"


def describe_costs(plant: Plant) -> list[str]:
    """Nothing if no state is stored."""
    costs = EditCosts(plant)
    if plant.topics.state not in connect(plant.kafka).partitions:
        return []
    try:
        with PartitionReader(plant.kafka) as reader:
            for partition in read_partitions(reader, plant.topics.state):
                for key, stored in partition.states():
                    if (opened := open_if_sound(key, stored)) and not opened.is_blank:
                        costs.add(opened)
    except (RunError, UserError) as failure:
        warn(f"{failure} So it is not known what this plant file would cost the stored states")
        return []
    if lines := list(costs.lines()):
        return ["With this plant file:", *(f"  {line}" for line in lines)]
    return (
        [f"This plant file keeps all that is learned ({count_of(costs.states, 'state')})."]
        if costs.states
        else []
    )
