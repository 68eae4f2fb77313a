"""A single-node Apache Kafka (KRaft) on loopback."""

import fcntl
import os
import shlex
import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from app.broker.jars import find_java, kafka_jars, why_no_apache_kafka
from app.broker.ports import LOOPBACK, free_port, is_free, is_listening
from app.broker.tether import TetheredProcess
from topics.errors import RunError, UserError

START_TIMEOUT_S = 180
# A quick start and few background threads matter more here than peak throughput.
LIGHT_JVM = "-Xms128m -Xmx1g -XX:+UseSerialGC -XX:TieredStopAtLevel=1"
JVM_PROPERTIES = (
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ss.SSSZ",
    "-Dlog4j2.level=WARN",  # a Kafka in KAFKA_HOME logs through Log4j instead
)
SINGLE_NODE = {
    "process.roles": "broker,controller",
    "node.id": "1",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "num.partitions": "4",
    "offsets.topic.num.partitions": "1",
    "offsets.topic.replication.factor": "1",
    "transaction.state.log.num.partitions": "1",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "group.initial.rebalance.delay.ms": "0",
    "group.min.session.timeout.ms": "1000",
    # After a crash, the broker cannot start until its last session has run out.
    "broker.session.timeout.ms": "4000",
    "broker.heartbeat.interval.ms": "500",
    "num.network.threads": "2",
    "num.io.threads": "2",
    "log.cleaner.dedupe.buffer.size": str(16 * 1024 * 1024),
    # There is no other broker to hand partitions to.
    "controlled.shutdown.enable": "false",
}


class ApacheKafka:
    """Its data stays in `directory`, so it can be started again, on any port.

    `properties` adds to the broker's configuration, and `listeners` maps further security protocols to ports.
    """

    is_apache = True
    description = "Apache Kafka"

    def __init__(
        self,
        directory: Path,
        port: int | None = None,
        properties: Mapping[str, object] | None = None,
        listeners: Mapping[str, int] | None = None,
    ) -> None:
        self.directory = Path(directory).absolute()
        self.port = port or free_port()
        self.properties = dict(properties or {})
        self.listeners = {"PLAINTEXT": self.port, **(listeners or {})}
        self.cluster_id = uuid.uuid4().hex[:21] + "A"  # 16 bytes in base64; only a new folder takes it
        self.log = self.directory / "broker.log"
        self.process: TetheredProcess | None = None
        self.held = ExitStack()

    @property
    def address(self) -> str:
        return f"{LOOPBACK}:{self.port}"

    @property
    def environment(self) -> dict[str, str]:
        """What points a `brsl` command at this broker."""
        return {"BRSL_BROKERS": self.address}

    def start(self) -> None:
        """Returns once clients can connect."""
        if reason := why_no_apache_kafka():
            raise RunError(reason + ".")
        if not is_free(self.port):
            raise UserError(f"port {self.port} is not free. Stop what uses it, or give another with --port.")
        try:
            self.claim_directory()
            configuration = self.write_configuration()
            self.log.write_bytes(b"")
            if not (self.directory / "data" / "meta.properties").exists():
                self.format_storage(configuration)
            self.process = self.launch("kafka.Kafka", [configuration])
            self.wait_until_serving(self.process)
        except BaseException:
            self.kill()
            raise

    def stop(self, patience_s: float = 60) -> None:
        with self.held:
            if self.process:
                self.process.stop(patience_s)
        self.process = None

    def kill(self) -> None:
        self.stop(patience_s=0)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def claim_directory(self) -> None:
        """Kafka's own lock comes only after its controller has opened the metadata log."""
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            lock = self.held.enter_context((self.directory / "broker.lock").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(
                f"another broker is using {self.directory}. Stop it, or give another folder with --dir."
            ) from None
        except OSError as error:
            raise UserError(
                f"cannot write to {self.directory}: {error.strerror}. Give another folder with --dir."
            ) from None

    def write_configuration(self) -> str:
        controller = f"{LOOPBACK}:{free_port()}"
        listeners = ",".join(f"{protocol}://{LOOPBACK}:{port}" for protocol, port in self.listeners.items())
        protocols = ",".join(f"{protocol}:{protocol}" for protocol in self.listeners)
        properties = {
            **SINGLE_NODE,
            # Relative to the JVM's folder, as Kafka would split a path at its commas.
            "log.dirs": "data",
            # A static quorum is not stored with the data, so the port may differ next time.
            "controller.quorum.voters": f"1@{controller}",
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": f"{protocols},CONTROLLER:PLAINTEXT",
            **self.properties,
        }
        path = self.directory / "broker.properties"
        path.write_text("".join(f"{key}={value}\n" for key, value in properties.items()), encoding="utf-8")
        return path.name

    def launch(self, main_class: str, arguments: Sequence[str]) -> TetheredProcess:
        options = shlex.split(os.environ.get("BRSL_JAVA_OPTIONS") or LIGHT_JVM)
        java = [str(find_java()), *options, *JVM_PROPERTIES, "-cp", str(kafka_jars().absolute() / "*")]
        with self.log.open("ab") as log:
            return TetheredProcess(
                [*java, main_class, *arguments], cwd=self.directory, stdout=log, stderr=log
            )

    def format_storage(self, configuration: str) -> None:
        arguments = ["format", "--cluster-id", self.cluster_id, "--config", configuration]
        with self.launch("kafka.tools.StorageTool", arguments) as tool:
            if tool.wait() != 0:
                raise self.failure("could not format its folder")

    def wait_until_serving(self, process: TetheredProcess) -> None:
        """Kafka opens its listeners as the last step of starting."""
        deadline = time.monotonic() + START_TIMEOUT_S
        while not all(map(is_listening, self.listeners.values())):
            if process.poll() is not None:
                raise self.failure("stopped while starting")
            if time.monotonic() > deadline:
                raise self.failure(f"did not start in {START_TIMEOUT_S} s")
            time.sleep(0.1)

    def failure(self, what: str) -> RunError:
        lines = self.log.read_text(errors="replace").splitlines()
        ending = "\n".join([line for line in lines if not line.startswith("\t")][-8:])
        return RunError(f"Apache Kafka {what}. The end of {self.log}:\n{ending}")
