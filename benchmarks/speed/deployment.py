"""A `powerplant` deployment on a broker of its own: topics, samples and a worker."""

import re
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, OffsetSpec
from prometheus_client.parser import text_string_to_metric_families

from app.broker import free_port
from app.broker.tether import TetheredProcess
from app.plant import load_plant
from app.plant.topic_specs import ensure_plant_topics
from benchmarks.speed.measuring import BASELINE_ROWS, BRSL
from producers.simulated import simulate


def wait_until(condition: Callable[[], object], timeout_s: float = 3600, every_s: float = 0.05) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"nothing came of {timeout_s} s of waiting")
        time.sleep(every_s)


class Worker:
    def __init__(self, pid: int, port: int) -> None:
        self.process, self.port = psutil.Process(pid), port

    def metric(self, name: str) -> float:
        """Summed over its labels; zero until the worker answers."""
        if self.process.status() == psutil.STATUS_ZOMBIE:
            raise RuntimeError("the worker has exited")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self.port}/metrics", timeout=60) as reply:
                families = text_string_to_metric_families(reply.read().decode())
        except OSError:
            return 0
        return sum(sample.value for family in families for sample in family.samples if sample.name == name)

    @property
    def cpu_s(self) -> float:
        return sum(self.process.cpu_times()[:2])

    @property
    def peak_mb(self) -> float:
        """Resident. Only Linux keeps the peak of a running process; elsewhere it is the present size."""
        status = Path(f"/proc/{self.process.pid}/status")
        peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
        return int(peak[1]) / 2**10 if peak else self.process.memory_info().rss / 2**20


class Site:
    def __init__(self, address: str, directory: Path, prefix: str) -> None:
        self.address, self.directory = address, directory / prefix
        self.directory.mkdir()
        self.path = self.directory / "plant.toml"
        self.path.write_text(
            f'[kafka]\nbrokers = "{address}"\nprefix = "{prefix}"\n{simulate("powerplant").plant_toml}'
            f"baseline = {BASELINE_ROWS}\n"
        )
        self.plant = load_plant(self.path)
        self.partitions = ensure_plant_topics(self.plant)
        self.admin = AdminClient(self.plant.kafka.client_config())
        # The broker's stamp on a prediction says when it arrived, with no consumer to compete for the cores.
        stamp = ConfigEntry(
            "message.timestamp.type", "LogAppendTime", incremental_operation=AlterConfigOpType.SET
        )
        topic = ConfigResource("topic", self.plant.topics.predictions, incremental_configs=[stamp])
        self.admin.incremental_alter_configs([topic])[topic].result()

    def predictions(self) -> int:
        return sum(self.prediction_ends().values())

    def prediction_ends(self) -> dict[int, int]:
        ends = {
            TopicPartition(self.plant.topics.predictions, p): OffsetSpec.latest()
            for p in range(self.partitions)
        }
        return {key.partition: end.result().offset for key, end in self.admin.list_offsets(ends).items()}

    @contextmanager
    def worker(self, data: str = "data") -> Iterator[Worker]:
        port = free_port()
        command = [
            *BRSL,
            "worker",
            str(self.path),
            "--port",
            str(port),
            "--data-dir",
            str(self.directory / data),
        ]
        with (
            open(self.directory / "worker.log", "ab") as log,
            TetheredProcess(command, stderr=log) as process,
        ):
            yield Worker(process.pid, port)
