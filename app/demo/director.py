"""Start the parts, replay the plant, watch what comes out, and clean up."""

import os
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import orjson
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress

from app.broker.tether import interruptible
from app.demo.audit import Audit
from app.demo.scenario import FAULTS, HEADLESS, WATCHED, Scenario, plant_toml
from app.demo.services import DemoWorker, open_in_browser, start_broker
from app.plant import Plant, load_plant
from app.plant.topic_specs import ensure_plant_topics
from producers.fleet import Fleet
from producers.replay import Replay
from producers.simulated import Simulation
from topics.connection import BUILTIN_CLUSTER_VARIABLE
from topics.errors import RunError
from topics.publisher import Publisher
from topics.topic_reader import TopicReader

STALL_TIMEOUT_S = 180
# Changes and conditions travel on other topics than the predictions of their rows.
LAST_CHANGES_S = 1.0


def say(*lines: str) -> None:
    print(*lines, sep="\n", flush=True)


def run_demo(port: int, headless: bool) -> int:
    scenario = HEADLESS if headless else WATCHED
    with interruptible(), suppress(KeyboardInterrupt), ExitStack() as cleanup:
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="brsl-demo-")))
        runs = scenario.simulate()
        plant, worker = start_services(directory, plant_toml(next(iter(runs.values()))), port, cleanup)
        say(f"The plant page is at {worker.page}" + ("" if headless else " (Ctrl-C stops the demo)"))
        if not headless:
            open_in_browser(worker.page)
        audit = play(scenario, runs, plant, worker)
        say("", *audit.summary())
        if audit.missing_rows:
            raise worker.failure(f"left {audit.missing_rows:,} rows out")
        if headless and (audit.missed_faults or audit.false_conditions):
            raise RunError("the conditions do not match what was done to the plant; see the summary above.")
        if headless:
            return 0
        say(f"The replay is over. The page stays at {worker.page} until Ctrl-C.")
        worker.process.wait()
        worker.check()
    say("Stopped.")
    return int(headless)  # an interrupted check has not passed


def start_services(
    directory: Path, plant_text: str, port: int, cleanup: ExitStack
) -> tuple[Plant, DemoWorker]:
    say("Starting a broker...")
    broker = start_broker(directory / "broker", cleanup)
    say(f"The broker is {broker.description}, on {broker.address}.")
    # The user's own BRSL_BROKERS must not send the demo to a real cluster.
    os.environ.pop(BUILTIN_CLUSTER_VARIABLE, None)
    os.environ.update(broker.environment)
    plant_file = directory / "plant.toml"
    plant_file.write_text(plant_text, encoding="utf-8")
    plant = load_plant(plant_file)
    ensure_plant_topics(plant)
    say("Starting a worker (its first run also compiles the engine)...")
    worker = DemoWorker(plant_file, port)
    cleanup.callback(worker.stop)
    worker.wait_until_ready()
    return plant, worker


def play(scenario: Scenario, runs: dict[str, Simulation], plant: Plant, worker: DemoWorker) -> Audit:
    say(
        f"Replaying {len(runs)} simulated power-plant units: {scenario.rows:,} rows of {len(plant.channels)} "
        f"channels each, at {scenario.speed:g} times real time.",
        "Their conditions and the changes in their equations, as they are found:",
    )
    names, console = plant.topics, Console(stderr=True)
    columns = "{task.description}", BarColumn(), MofNCompleteColumn()
    with (
        Fleet(plant.tags, scenario.shift_ms()) as fleet,
        Publisher(plant.kafka) as publisher,
        TopicReader(
            plant.kafka, names.predictions, names.support_changes, names.conditions, names.dead_letters
        ) as reader,
        Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress,
    ):
        for unit, simulation in runs.items():
            fleet.add(unit, simulation)
        switches = {unit: run.switches for unit, run in runs.items()}
        audit = Audit(switches, int(fleet.ts[0]), scenario.rows, FAULTS)
        watch = Observer(plant, worker, reader, audit, progress)
        Replay(publisher, plant.sample_topics, watch.note_sent).send_singles(fleet.slices(), scenario.speed)
        watch.until_done()
    return audit


class Observer:
    def __init__(
        self, plant: Plant, worker: DemoWorker, reader: TopicReader, audit: Audit, progress: Progress
    ) -> None:
        self.plant, self.worker, self.reader, self.audit, self.progress = (
            plant,
            worker,
            reader,
            audit,
            progress,
        )
        self.sent = progress.add_task("rows sent", total=audit.expected_rows)
        self.predicted = progress.add_task("rows predicted", total=audit.expected_rows)
        self.heard_at = time.monotonic()
        self.fifths_told = 0

    def note_sent(self, samples: int) -> None:
        self.progress.update(self.sent, completed=samples // len(self.plant.channels))
        self.read(0)

    def read(self, timeout_s: float) -> None:
        self.worker.check()
        names, audit = self.plant.topics, self.audit
        for message in self.reader.poll(timeout_s):
            self.heard_at = time.monotonic()
            record = orjson.loads(message.value() or b"")
            if message.topic() == names.predictions:
                audit.add_prediction(record)
            elif message.topic() == names.dead_letters:
                audit.dead_letters[record["id"]] = record
            elif news := (audit.add_condition if message.topic() == names.conditions else audit.add_change)(
                record
            ):
                say(f"  {news}")
        self.progress.update(self.predicted, completed=audit.rows_seen)
        fifths = 5 * audit.rows_seen // audit.expected_rows
        if self.progress.disable and fifths > self.fifths_told:
            self.fifths_told = fifths
            self.progress.console.out(f"{audit.rows_seen:,} of {audit.expected_rows:,} rows predicted")

    def until_done(self) -> None:
        def patience_s() -> float:
            return STALL_TIMEOUT_S if self.audit.rows_seen < self.audit.expected_rows else LAST_CHANGES_S

        self.heard_at = time.monotonic()
        while time.monotonic() - self.heard_at < patience_s():
            self.read(0.1)
