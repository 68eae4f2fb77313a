"""The units of one partition, opened from stored state when their first record comes."""

import logging
import shlex
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from app.pipeline import state
from app.pipeline.running import Route, Running, new_running
from app.pipeline.seating import Seating
from app.pipeline.stats import Stats
from app.pipeline.unit_pipeline import UnitPipeline
from app.plant import Plant
from app.plant.blueprint import blueprints
from app.rows.aligner import Grid
from brsl_engine.stored.container import NewerFormatError
from topics.errors import RunError
from topics.keys import partition_of
from topics.records import model_key
from topics.samples import BadRecord, read_unit

MAX_IGNORED_UNITS_NAMED = 100

log = logging.getLogger("brsl.units")


@dataclass(frozen=True)
class Damage:
    stored: bytes
    message: str


class Units:
    def __init__(
        self,
        plant: Plant,
        partition: int,
        partitions: int,
        load: Callable[[bytes], bytes | None],
        admit: Callable[[], bool],
        stats: Stats,
        on_damage: Callable[[], None],
    ) -> None:
        self._grids = [Grid(blueprint) for blueprint in blueprints(plant)]
        self._partition, self._partitions = partition, partitions
        self._partitioner = plant.kafka.partitioner
        self._load, self._admit, self._stats = load, admit, stats
        self._on_damage = on_damage
        self._ignored: set[str] = set()
        self.seatings = {grid: Seating(grid) for grid in self._grids}
        self.damaged: dict[Running, Damage] = {}
        self.by_key: dict[bytes, list[Running]] = {}
        self.routes: dict[str, dict[bytes | None, tuple[Route, ...]]] = {
            t: {} for t in plant.sample_topics.values()
        }
        self.numbers: dict[str, dict[bytes | None, int]] = {topic: {} for topic in self.routes}
        """Of the units that have a route from each topic."""

    def open(self, key: bytes | None, sent_key: bytes | None = None) -> list[Running]:
        """A unit's pipelines: none if the plant file has no model for it. Raises BadRecord.

        `sent_key` is the key in its producer's wrapper, which is what that producer hashed.
        """
        if key in self.by_key:
            return self.by_key[key]
        unit = read_unit(key)
        key = unit.encode()
        if not self._grids_of(unit):
            self._mention_ignored(unit)
            return []
        home = partition_of(key, self._partitions, self._partitioner)
        if sent_key and home != self._partition:
            home = partition_of(sent_key, self._partitions, self._partitioner)
        if home != self._partition:
            if self._stats.strays.note(unit, self._partition, self._partitions, self._partitioner):
                log.error("%s", self._stats.strays)
            raise BadRecord(
                "wrong-partition",
                f"this key belongs in partition {home} of {self._partitions}; make the producer partition by "
                f"{self._partitioner}, or set `partitioner` under [kafka] to the producers' "
                "(Java: murmur2; Telegraf: fnv1a; librdkafka's default: crc32)",
            )
        return self._open(unit, self._stored(unit))

    def may_be_commanded(self, key: bytes | None) -> bool:
        """Commands go to every partition, as a unit whose keys come wrapped is not where its name hashes."""
        if not key or partition_of(key, self._partitions, self._partitioner) == self._partition:
            return True
        return bool(self.open_stored(key))

    def open_stored(self, key: bytes) -> list[Running]:
        """A unit's pipelines, if this partition has any of them already."""
        if key in self.by_key:
            return self.by_key[key]
        unit = key.decode(errors="replace")
        stored = self._stored(unit)
        return self._open(unit, stored) if any(stored) and unit.encode() == key else []

    def _grids_of(self, unit: str) -> list[Grid]:
        return [grid for grid in self._grids if grid.blueprint.spec.covers(unit)]

    def _stored(self, unit: str) -> list[bytes | None]:
        return [self._load(model_key(grid.blueprint.name, unit)) for grid in self._grids_of(unit)]

    def _open(self, unit: str, stored: list[bytes | None]) -> list[Running]:
        key, grids = unit.encode(), self._grids_of(unit)
        # A unit that already has a model is never turned away, or a rebalance could lose its rows.
        if not self._admit() and not any(stored):
            raise BadRecord(
                "too-many-units", "this worker has its limit of units; add workers, or check the keys"
            )
        opened = self.by_key[key] = [
            self._start(grid, unit, saved) for grid, saved in zip(grids, stored, strict=True)
        ]
        for routes in self.routes.values():
            routes[key] = ()
        for running in opened:
            aligner = running.pipeline.aligner
            for column, queue in zip(aligner.grid.columns, aligner.queues, strict=True):
                self.routes[column.topic][key] += (Route(column.channel, queue, running),)
                self.numbers[column.topic][key] = running.number
            self.seatings[aligner.grid].members[running.number] = running
        return opened

    def _start(self, grid: Grid, unit: str, stored: bytes | None) -> Running:
        whose = f"the stored state of model {grid.blueprint.name!r}, unit {unit!r}"
        try:
            pipeline = (
                UnitPipeline(grid, unit) if stored is None else state.restore(stored, grid, unit, self._stats)
            )
        except NewerFormatError as error:
            raise RunError(
                f"{whose} is from a newer release, and was left untouched ({error}). Upgrade brsl."
            ) from None
        except ValueError as error:
            assert stored is not None
            return self._set_aside(UnitPipeline(grid, unit), stored, f"{whose} is damaged: {error}")
        return new_running(pipeline, len(self.by_key))

    def _set_aside(self, placeholder: UnitPipeline, stored: bytes, fault: str) -> Running:
        self._on_damage()
        placeholder.aligner.set_aside()
        running = new_running(placeholder, len(self.by_key))
        words = ["--unit", placeholder.unit, "--model", placeholder.blueprint.name]
        message = (
            f"{fault}. It is kept as it is, and that model's samples become dead letters (damaged-state) "
            f"until you run: brsl reset PLANT {shlex.join(words)}"
        )
        self.damaged[running] = Damage(stored, message)
        log.error("%s", message)
        return running

    def _mention_ignored(self, unit: str) -> None:
        if unit not in self._ignored and len(self._ignored) < MAX_IGNORED_UNITS_NAMED:
            self._ignored.add(unit)
            log.warning("ignoring unit %r: it matches the `units` of no model", unit)

    def unseat_all(self) -> None:
        for seating in self.seatings.values():
            for running in seating.members.values():
                seating.unseat(running, for_rows=0)

    def seating_of(self, running: Running) -> Seating:
        return self.seatings[running.pipeline.aligner.grid]

    def __iter__(self) -> Iterator[Running]:
        for opened in self.by_key.values():
            yield from opened
