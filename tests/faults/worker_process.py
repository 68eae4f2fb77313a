"""A real worker process, and what can be done to it from outside."""

import os
import shutil
import signal
import sys
from http.client import HTTPConnection
from pathlib import Path

import psutil
from prometheus_client.parser import text_string_to_metric_families

from app.broker.tether import TetheredProcess
from tests.faults.forked_process import ForkedProcess
from tests.support.kafka import free_port, wait_until

ROOT = Path(__file__).parents[2]


class WorkerProcess:
    def __init__(self, plant_file, directory, name, flags=(), env=None, forks=lambda: False):
        self.plant_file, self.flags, self.env = plant_file, list(flags), env or {}
        self.data_dir = Path(directory, name)
        self.log_file = Path(directory, f"{name}.log")
        self.trap_file = Path(directory, f"{name}.trap")
        self.process = self.port = None
        self._forks = forks

    def start(self):
        if not self._forks():
            return self.start_from(ROOT, "tests.faults.trapped_worker")
        self.process = ForkedProcess(*self._prepare(), self.log_file)
        return self

    def start_from(self, source, module="app"):
        """In a new interpreter, with the packages in this folder."""
        words, env = self._prepare()
        with self.log_file.open("ab") as log:
            self.process = TetheredProcess(
                [sys.executable, "-m", module, *words],
                env=os.environ | env,
                cwd=source,
                stdout=log,
                stderr=log,
            )
        return self

    def _prepare(self):
        assert self.process is None
        self.port = free_port()
        self.log_file.touch()
        words = ["worker", self.plant_file, "--data-dir", self.data_dir, "--port", self.port, *self.flags]
        return list(map(str, words)), self.env | {"TRAP_FILE": str(self.trap_file)}

    @property
    def log(self):
        return self.log_file.read_text()

    def check_alive(self):
        assert self.process.poll() is None, f"exit status {self.process.poll()}:\n{self.log[-3000:]}"

    def request(self, path, method="GET"):
        connection = HTTPConnection("127.0.0.1", self.port, timeout=30)
        try:
            connection.request(method, path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        except OSError:
            self.check_alive()
            return None, ""
        finally:
            connection.close()

    def wait_until_ready(self):
        # The first start on a machine compiles the engine.
        wait_until(lambda: self.request("/readyz")[0] == 200, 300, f"{self.log_file} to be ready")
        return self

    def samples(self, prefix=""):
        lines = self.request("/metrics")[1].splitlines(keepends=True)
        families = text_string_to_metric_families("".join(each for each in lines if each.startswith(prefix)))
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        matching = [
            s
            for s in self.samples(f"brsl_{name}")
            if s.name == f"brsl_{name}" and labels.items() <= s.labels.items()
        ]
        return sum(sample.value for sample in matching)

    def wait_until_saved(self):
        wait_until(lambda: not self.metric("checkpoint_age_seconds"), what="a checkpoint")

    def stop(self):
        assert self.end(patience_s=60) == 0, self.log[-3000:]

    def kill(self):
        if self.process:
            self.end(patience_s=0)

    def end(self, patience_s):
        process, self.process = self.process, None
        return process.stop(patience_s)

    def wait_for_exit(self):
        self.process.wait(120)
        return self.end(patience_s=0)

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        # A trap's file goes just before its signal, which would otherwise stop the worker for good.
        process = psutil.Process(self.process.pid)
        wait_until(lambda: process.status() == psutil.STATUS_STOPPED, what="the worker to stand still")
        self.process.send_signal(signal.SIGCONT)

    def wipe(self):
        shutil.rmtree(self.data_dir)

    def set_trap(self, moment, signal_name="none"):
        draft = self.trap_file.with_suffix(".draft")
        draft.write_text(f"{moment} {signal_name}")
        draft.rename(self.trap_file)

    def wait_until_trapped(self):
        wait_until(lambda: not self.trap_file.exists(), 120, f"{self.trap_file} to spring")
