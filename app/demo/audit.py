"""What came out of the output topics, set beside what went in."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from brsl_engine.results import CHANGE, MISSING_INPUT, OK, STATUS_NAMES
from producers.simulated import Switch
from producers.simulated.simulation import PERIOD_MS

Record = dict[str, Any]


class Audit:
    """A record that is delivered twice counts once."""

    def __init__(self, switches: Mapping[str, Sequence[Switch]], first_ts: int, rows: int) -> None:
        self.switches, self.first_ts, self.rows = switches, first_ts, rows
        self.expected_rows = rows * len(switches)
        self.whole_rows: set[tuple[str, int]] = set()
        self.broken_rows: set[tuple[str, int]] = set()
        self.changes: dict[str, Record] = {}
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

    def add_prediction(self, record: Record) -> None:
        place, outputs = (record["unit"], self.row_of(record)), record["outputs"].values()
        if place in self.whole_rows or place[0] not in self.switches or not 0 <= place[1] < self.rows:
            return
        if record["status"] == STATUS_NAMES[MISSING_INPUT] or any(
            output["measured"] is None for output in outputs
        ):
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
        yield f"Reports with no real change behind them: {len(self.changes) - len(explained):,}."
