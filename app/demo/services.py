"""The demo's broker, worker and browser."""

import http.client
import os
import sys
import threading
import time
import webbrowser
from contextlib import ExitStack, closing
from pathlib import Path

from app import launcher
from app.broker import ApacheKafka, BuiltinCluster, why_no_apache_kafka
from app.broker.ports import LOOPBACK
from app.broker.tether import TetheredProcess
from topics.errors import RunError

# The first start compiles the engine.
READY_TIMEOUT_S = 600


def start_broker(directory: Path, cleanup: ExitStack) -> ApacheKafka | BuiltinCluster:
    reason = why_no_apache_kafka()
    if reason is None:
        kafka = ApacheKafka(directory)
        cleanup.callback(kafka.kill)
        try:
            kafka.start()
        except RunError as failure:
            reason = str(failure)
            if os.environ.get("CI") == "true":
                raise
        else:
            return kafka
    print(f"Using {BuiltinCluster.description} in place of Apache Kafka. {reason}", flush=True)
    return cleanup.enter_context(BuiltinCluster())


class DemoWorker:
    def __init__(self, plant_file: Path, port: int) -> None:
        self.port = port
        self.log = plant_file.with_name("worker.log")
        # -P keeps a package named `app` in the user's folder from standing in for ours.
        brsl = [sys.executable, "-P", launcher.__file__]
        options = ["--data-dir", str(plant_file.with_name("worker")), "--port", str(port)]
        with self.log.open("wb") as log:
            self.process = TetheredProcess(
                [*brsl, "worker", str(plant_file), *options], stdout=log, stderr=log
            )

    @property
    def page(self) -> str:
        return f"http://{LOOPBACK}:{self.port}/"

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + READY_TIMEOUT_S
        while not self.is_ready():
            self.check()
            if time.monotonic() > deadline:
                raise self.failure(f"was not ready after {READY_TIMEOUT_S} s")
            time.sleep(0.2)

    def is_ready(self) -> bool:
        try:
            with closing(http.client.HTTPConnection(LOOPBACK, self.port, timeout=2)) as connection:
                connection.request("GET", "/readyz")
                return connection.getresponse().status == 200
        except (OSError, http.client.HTTPException):
            return False

    def check(self) -> None:
        if self.process.poll() is not None:
            raise self.failure(f"stopped with status {self.process.returncode}")

    def failure(self, what: str) -> RunError:
        ending = "\n".join(self.log.read_text(errors="replace").splitlines()[-20:])
        return RunError(f"the worker {what}. The end of its log:\n{ending}")

    def stop(self) -> None:
        """Its state is about to be deleted, so it is not waited for."""
        self.process.stop(patience_s=0)


def open_in_browser(url: str) -> None:
    """Not where the only browser would be a text one, which would take over the terminal."""
    if sys.platform == "darwin" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
