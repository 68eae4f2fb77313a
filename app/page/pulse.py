"""The little that the overview keeps of each unit: how its latest rows went."""

from array import array
from bisect import bisect_left
from math import isnan, nan

from app.page.episodes import ConditionLog, standing_concerns
from app.page.kinds import CHANGED, LACKING, SHUT_DOWN, SILENT_CHANNEL
from app.page.views import STRIP_CELLS, Concern, Json, model_view, output_delays, rank, share, watch_of
from app.plant import Plant
from app.plant.blueprint import Blueprint
from app.plant.silence import silence_limit_ms
from app.plant.tables import rate_channel
from app.status.lines import progress_words
from app.status.unit_progress import UnitProgress
from brsl_engine import results
from brsl_engine.monitoring.detector import SILENT
from brsl_engine.results import CHANGE, STATUS_NAMES
from brsl_engine.terms.angles import nearest_turn

WINDOW_ROWS, MAX_DELAY_ROWS = 200, 2000
RECENT_MS, RECENT_ROWS = 8 * 3_600_000, 100
MIN_COVERAGE, MIN_SCORED = 0.8, 50
UNJUDGED_ROWS, LACKING_ROWS = 5, 50
REPLAY_AGE_MS = 3_600_000

UNMEASURED, UNSCORED, INSIDE, OUTSIDE = range(4)
STATUS_CODES = {name: status + 1 for status, name in STATUS_NAMES.items()}
MISSING_INPUT = STATUS_CODES[STATUS_NAMES[results.MISSING_INPUT]]


class ModelOutline:
    """What the page needs of a model's part of the plant file."""

    def __init__(self, plant: Plant, name: str) -> None:
        spec, self.blueprint = plant.models[name], Blueprint(plant, name)
        self.name, self.outputs, self.period_ms = name, spec.outputs, spec.period_ms
        self.delay_rows = [-(-delay // spec.period_ms) for delay in output_delays(plant, name)]
        self.delayed = [column for column, rows in enumerate(self.delay_rows) if rows]
        self.window = WINDOW_ROWS + min(max(self.delay_rows), MAX_DELAY_ROWS)
        self.recent_ms = max(RECENT_MS, RECENT_ROWS * spec.period_ms)
        self.silence_ms = silence_limit_ms(plant, name)
        self.baseline = spec.baseline
        self.turns = [
            (plant.channels[each].angle or 0) if each in plant.channels else 0 for each in spec.outputs
        ]
        self.view = model_view(plant, name)


def outcome(turn: float, measured: float | None, lower: float | None, upper: float | None) -> int:
    if measured is None or isnan(measured):
        return UNMEASURED
    if lower is None or upper is None or isnan(lower):
        return UNSCORED
    if turn:
        measured = float(nearest_turn(measured, (lower + upper) / 2, turn))
    return INSIDE if lower <= measured <= upper else OUTSIDE


class Pulse:
    """Takes records in any order, any number of times. About 5 kB, as a plant may have many thousands."""

    def __init__(self, shape: ModelOutline, unit: str) -> None:
        self.shape, self.unit = shape, unit
        self.ts: int | None = None
        self.published_ms = 0
        self.newest: dict[str, tuple[int, int]] = {}
        """By topic, the partition and offset of the unit's newest record."""
        self.full_from_offset = -1
        """Predictions before this offset are too old to tell anything."""
        self.log = ConditionLog()
        self.progress = UnitProgress(shape.blueprint, unit)
        self._changes: dict[str, tuple[int, str]] = {}
        self._missing: tuple[int, str] | None = None
        """The last row that was not predicted for want of inputs, and their names."""
        self._times = array("q")
        self._width = 1 + len(shape.outputs)
        self._codes = bytearray()
        """For each of `_times`, the row's status and then each output's outcome."""
        self._late = {column: array("d") for column in shape.delayed}
        """For each of `_times`, a delayed output's value and bounds, which come in different records."""
        self._conditions: list[Concern] | None = None

    @property
    def calibrating(self) -> bool:
        return bool(self._times) and not self.progress.calibrated

    @property
    def off(self) -> bool:
        return self.progress.last_row.status == SHUT_DOWN

    @property
    def standing(self) -> list[Json]:
        return [each for each in self.log.episodes if each["cleared_ts"] is None]

    @property
    def replayed(self) -> bool:
        age_ms = 0 if self.ts is None else self.published_ms - self.ts
        return age_ms > max(REPLAY_AGE_MS, self.shape.silence_ms)

    @property
    def change_ts(self) -> int | None:
        return max((ts for ts, _ in self._changes.values()), default=None)

    @property
    def watch(self) -> Concern:
        progress, baseline = self.progress, self.progress.baseline
        judged = progress.last_row.ts - progress.judged_ts < UNJUDGED_ROWS * self.shape.period_ms
        judged = judged and bool(self._times and baseline and baseline["done"])
        return watch_of(self.shape.baseline, baseline, judged=judged)

    def hear(self, ts: int, published_ms: int) -> None:
        if self.ts is None or ts > self.ts:
            self.ts, self.published_ms = ts, published_ms
        self._conditions = None

    def add_change(self, event: Json) -> None:
        if event["kind"] == CHANGE:
            change = (event["ts"], event["summary"])
            self._changes[event["output"]] = max(change, self._changes.get(event["output"], change))

    def add_prediction(self, record: Json, offset: int, published_ms: int) -> None:
        codes, cells = [STATUS_CODES[record["status"]]], record["outputs"]
        for name, turn in zip(self.shape.outputs, self.shape.turns, strict=True):
            cell = cells.get(name)
            codes.append(
                outcome(turn, cell["measured"], cell["lower"], cell["upper"]) if cell else UNMEASURED
            )
        self.progress.take_row(record, published_ms)
        row = self._row(record["ts"])
        if row is None:
            if not self.progress.wants_rows_before(record["ts"]):
                self.full_from_offset = max(self.full_from_offset, offset)
            return
        self._codes[row * self._width : (row + 1) * self._width] = codes
        if codes[0] == MISSING_INPUT:
            missing = record["ts"], ", ".join(map(str, record.get("missing", ())))
            self._missing = max(missing, self._missing or missing)
        for column in self._late:
            if cell := cells.get(self.shape.outputs[column]):
                self._note_late(row, column, cell["measured"], cell["lower"], cell["upper"])
        for result in record.get("results", ()):
            column = self.shape.outputs.index(result["output"])
            if column in self._late and (row := self._row(result["ts"])) is not None:
                self._note_late(row, column, result["measured"], None, None)

    def _note_late(self, row: int, column: int, *values: float | None) -> None:
        kept = self._late[column]
        for index, value in enumerate(values, 3 * row):
            if value is not None:
                kept[index] = value
        self._codes[row * self._width + 1 + column] = outcome(
            self.shape.turns[column], *kept[3 * row : 3 * row + 3]
        )

    def _row(self, ts: int) -> int | None:
        """The row of a time, made if need be; None if it is older than the window."""
        times = self._times
        row = bisect_left(times, ts)
        if row < len(times) and times[row] == ts:
            return row
        if len(times) == self.shape.window:
            if row == 0:
                return None
            row -= 1
            del times[0], self._codes[: self._width]
            for kept in self._late.values():
                del kept[:3]
        times.insert(row, ts)
        self._codes[row * self._width : row * self._width] = bytes(self._width)
        for kept in self._late.values():
            kept[3 * row : 3 * row] = array("d", (nan, nan, nan))
        return row

    def _outcomes(self, column: int) -> bytearray:
        return self._codes[1 + column :: self._width]

    def coverage(self, column: int | None = None) -> float | None:
        """Of one output, or of all together."""
        columns = range(self._width - 1) if column is None else [column]
        outcomes = b"".join(map(self._outcomes, columns))
        return share(outcomes.count(INSIDE), outcomes.count(INSIDE) + outcomes.count(OUTSIDE))

    def misses(self) -> list[float | None]:
        """The share of values outside their interval, in equal runs of rows that end at the newest."""
        columns = [
            self._outcomes(column).rjust(self.shape.window, b"\0") for column in range(self._width - 1)
        ]
        edges = [cell * self.shape.window // STRIP_CELLS for cell in range(STRIP_CELLS + 1)]
        runs = [
            b"".join(each[edges[cell] : edges[cell + 1]] for each in columns) for cell in range(STRIP_CELLS)
        ]
        return [share(run.count(OUTSIDE), run.count(OUTSIDE) + run.count(INSIDE)) for run in runs]

    def conditions(self) -> list[Concern]:
        """All but the unit's own silence, which takes a clock to tell."""
        if self._conditions is None:
            self._conditions = sorted(self._concerns(), key=lambda concern: rank([concern]))
        return self._conditions

    def _concerns(self) -> list[Concern]:
        found = [*standing_concerns(self.log.episodes), *self._recent_changes()]
        if self.off:
            return [*found, Concern(SHUT_DOWN, "not running, so not judged")]
        raised = {
            rate_channel(each["channel"]) or each["channel"]
            for each in self.standing
            if each["kind"] == SILENT
        }
        silent = self.progress.silent_channels(self.standing)
        found += [
            Concern(SILENT_CHANNEL, f"no value from {name}", name) for name in silent if name not in raised
        ]
        if not set(silent).intersection(self.shape.blueprint.spec.inputs):
            found += self._lacking_inputs()
        if self.calibrating:
            found.append(Concern("calibrating", progress_words(self.progress.calibration)))
        return found + self._poor_coverage()

    def _recent_changes(self) -> list[Concern]:
        # By the unit's own time, so that replayed history ages as it did in the plant.
        since = (self.ts or 0) - self.shape.recent_ms
        changes = sorted(self._changes.items(), key=lambda item: -item[1][0])
        return [Concern(CHANGED, text, output, ts) for output, (ts, text) in changes if ts >= since]

    def _lacking_inputs(self) -> list[Concern]:
        statuses = self._codes[:: self._width][-LACKING_ROWS:]
        if self._missing is None or 2 * statuses.count(MISSING_INPUT) <= LACKING_ROWS:
            return []
        return [Concern(LACKING, f"most rows have no value of {self._missing[1] or 'a lag or a term'}")]

    def _poor_coverage(self) -> list[Concern]:
        found = []
        for column, name in enumerate(self.shape.outputs):
            outcomes = self._outcomes(column)
            inside, scored = outcomes.count(INSIDE), outcomes.count(INSIDE) + outcomes.count(OUTSIDE)
            if scored >= MIN_SCORED and inside < MIN_COVERAGE * scored:
                text = f"{name} was inside its interval {inside / scored:.0%} of the time"
                found.append(Concern("poor-coverage", text, name))
        return found
