"""What one pass over the files gathers."""

import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import orjson

from producers.historian.catalog import Catalog
from producers.historian.counts import Counts, Reject
from producers.historian.evidence import Evidence
from producers.historian.read_options import ReadOptions
from producers.historian.states import States
from producers.historian.store import Store
from producers.historian.words import folded
from topics.errors import UserError

MAX_REJECT_TEXT = 2000
MAX_SHEETS = 65_536


@dataclass
class SheetRecord:
    """What is remembered of a sheet once it is read."""

    name: str
    path: str
    channels: set[str] = field(default_factory=set)
    spare_text: list[str] = field(default_factory=list)
    assumed_utc: bool = False
    is_long_with_units: bool = False


@dataclass
class UnitChoice:
    """A column that may tell units apart."""

    is_watched: bool = False
    names: set[str] = field(default_factory=set)  # if it is watched: enough to show whether it has several


class Reading:
    def __init__(
        self,
        options: ReadOptions,
        catalog: Catalog,
        evidence: Evidence,
        unit_heading: str | None,
        on_lines: Callable[[int], object],
    ) -> None:
        self.options, self.catalog, self.evidence = options, catalog, evidence
        self.unit_heading, self.on_lines = unit_heading, on_lines
        self.unit_choices: dict[str, UnitChoice] = {}  # by heading
        self.states = States()
        self.clock_ms = int(time.time() * 1000)
        self.counts = Counts()
        self.store = Store()
        self.sheets: list[SheetRecord] = []
        self.series: dict[tuple[str | None, str], int] = {}  # by unit (None where no file says) and channel
        self._units: dict[str, str] = {}
        self.suffixes: dict[int, str] = {}  # the unit written after a series' numbers
        self.measures: dict[str, str] = {}
        self.descriptions: dict[str, str] = {}
        self.unusable: dict[str, str] = {}  # in a survey: tag -> why
        self.status_texts: Counter[str] = Counter()
        self.encoding_advice = ""
        self.found_measures = False  # a `unit` column turned out to hold engineering units
        self.problem = ""  # an error that a wrong guess could have caused, so it waits for the evidence
        self.first_reject: Reject | None = None
        self._rejects = tempfile.SpooledTemporaryFile(1 << 20, prefix="brsl-")  # noqa: SIM115

    def close(self) -> None:
        self.store.close()
        self._rejects.close()

    def add_sheet(self, name: str, path: str) -> int:
        if len(self.sheets) == MAX_SHEETS:
            raise UserError(
                f"there are more than {MAX_SHEETS:,} files and sheets. Give them in several runs."
            )
        self.sheets.append(SheetRecord(name, path))
        return len(self.sheets) - 1

    def unit_named(self, spelling: str) -> str:
        """A stray capital makes no new unit: the spelling that is met first stands for all."""
        return self._units.setdefault(folded(spelling), spelling)

    def series_of(self, unit: str | None, channel: str) -> int:
        return self.series.setdefault((unit and self.unit_named(unit), channel), len(self.series))

    def reject(self, file: str, line: int, reason: str, detail: str, text: str) -> None:
        reject = Reject(file, int(line), reason, detail, text[:MAX_REJECT_TEXT])
        self.first_reject = self.first_reject or reject
        self._rejects.write(orjson.dumps(reject, option=orjson.OPT_APPEND_NEWLINE))

    def rejects(self) -> Iterator[Reject]:
        self._rejects.seek(0)
        for line in self._rejects:
            yield Reject(**orjson.loads(line))
