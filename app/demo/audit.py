"""What came out of the output topics, set beside what went in."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from app.demo.faults import Fault
from brsl_engine.monitoring.detector import CLEARED, RAISED, STUCK
from brsl_engine.results import CHANGE, MISSING_INPUT, OK, STATUS_NAMES
from producers.simulated import Switch
from producers.simulated.simulation import PERIOD_MS

Record = dict[str, Any]


class Audit:
    """A record that is delivered twice counts once."""

    def __init__(
        self,
        switches: Mapping[str, Sequence[Switch]],
        first_ts: int,
        rows: int,
        faults: Mapping[str, Fault] | None = None,
    ) -> None:
        self.faults = faults or {}
        self.switches, self.first_ts, self.rows = switches, first_ts, rows
        self.expected_rows = rows * len(switches)
        self.whole_rows: set[tuple[str, int]] = set()
        self.broken_rows: set[tuple[str, int]] = set()
        self.changes: dict[str, Record] = {}
        self.conditions: dict[tuple[str, str], Record] = {}
        self.dead_letters: dict[str, Record] = {}
        self.inside_interval: Counter[bool] = Counter()

    def row_of(self, record: Record) -> int:
        return int(record["ts"] - self.first_ts) // PERIOD_MS

    @property
    def rows_seen(self) -> int:
        return len(self.whole_rows) + len(self.broken_rows)

    @property
    def missing_rows(self) -> int:
        return self.expected_rows - len(self.whole_rows)

    def is_stuck(self, unit: str, row: int) -> bool:
        fault = self.faults.get(unit)
        return fault is not None and fault.kind == STUCK and fault.start <= row < fault.end

    def add_prediction(self, record: Record) -> None:
        place, outputs = (record["unit"], self.row_of(record)), record["outputs"].values()
        if place in self.whole_rows or place[0] not in self.switches or not 0 <= place[1] < self.rows:
            return
        lacking = record["status"] == STATUS_NAMES[MISSING_INPUT] and not self.is_stuck(*place)
        if lacking or any(output["measured"] is None for output in outputs):
            self.broken_rows.add(place)
            return
        self.whole_rows.add(place)
        if record["status"] == STATUS_NAMES[OK]:
            self.inside_interval.update(
                each["lower"] <= each["measured"] <= each["upper"] for each in outputs
            )

    def add_change(self, record: Record) -> str | None:
        """A line to print, if this is news."""
        if record["kind"] != CHANGE or record["id"] in self.changes:
            return None
        self.changes[record["id"]] = record
        return f"{record['unit']}, row {self.row_of(record):,}: {record['summary']}"

    def add_condition(self, record: Record) -> str | None:
        """A line to print, if this is news."""
        if (record["id"], record["state"]) in self.conditions:
            return None
        self.conditions[record["id"], record["state"]] = record
        place = f"{record['unit']}, row {self.row_of(record):,}"
        return f"{place}: {record['kind']} {record['state']}: {record['summary']}"

    def rows_until(self, unit: str, fault: Fault, state: str, since: int) -> int | None:
        """From row `since` to the first record in this state of the fault's own condition."""
        wanted = (unit, fault.kind, fault.channel, state)
        rows = [
            self.row_of(each) - since
            for each in self.conditions.values()
            if (each["unit"], each["kind"], each["channel"], each["state"]) == wanted
        ]
        return min((row for row in rows if row >= 0), default=None)

    @property
    def missed_faults(self) -> int:
        return sum(
            self.rows_until(unit, fault, RAISED, fault.start) is None for unit, fault in self.faults.items()
        )

    @property
    def false_conditions(self) -> int:
        raises = [each for each in self.conditions.values() if each["state"] == RAISED]
        return sum(self.is_healthy(each["unit"], self.row_of(each)) for each in raises)

    def is_healthy(self, unit: str, row: int) -> bool:
        """A term's second switch undoes its first."""
        switched = Counter((each.term, each.output) for each in self.switches[unit] if each.row <= row)
        fault = self.faults.get(unit)
        is_faulty = fault is not None and fault.start <= row < fault.end
        return not is_faulty and not any(count % 2 for count in switched.values())

    def report_of(self, unit: str, switch: Switch) -> Record | None:
        for change in self.changes.values():
            terms = [each["term"] for each in change["added" if switch.entering else "removed"]]
            in_place = (change["unit"], change["output"]) == (unit, switch.output)
            if in_place and switch.term in terms and self.row_of(change) >= switch.row:
                return change
        return None

    def summary(self) -> Iterator[str]:
        yield (
            f"Rows: {len(self.whole_rows):,} of {self.expected_rows:,} came through, "
            f"{self.missing_rows:,} missing; {len(self.dead_letters):,} dead letters."
        )
        if scored := self.inside_interval.total():
            yield f"The 95% intervals held {self.inside_interval[True] / scored:.1%} of the measured values."
        yield "What really changed in the simulated plant:"
        explained = set()
        for unit, switches in self.switches.items():
            for switch in switches:
                verdict = "not reported"
                if report := self.report_of(unit, switch):
                    explained.add(report["id"])
                    verdict = f"reported {self.row_of(report) - switch.row:,} rows later"
                verb = "entered" if switch.entering else "left"
                yield f"  {unit}, row {switch.row:,}: {switch.term} {verb} {switch.output}; {verdict}"
        for unit, fault in self.faults.items():
            raised = self.rows_until(unit, fault, RAISED, fault.start)
            verdict = "not raised" if raised is None else f"{fault.kind} raised after {raised:,} rows"
            yield f"  {unit}, row {fault.start:,}: {fault.words}; {verdict}"
            if fault.end < self.rows:
                cleared = self.rows_until(unit, fault, CLEARED, fault.end)
                verdict = "not cleared" if cleared is None else f"cleared after {cleared:,} rows"
                yield f"  {unit}, row {fault.end:,}: it is mended; {verdict}"
        yield f"Reports with no real change behind them: {len(self.changes) - len(explained):,}."
        yield f"Conditions raised in a healthy unit: {self.false_conditions:,}."
