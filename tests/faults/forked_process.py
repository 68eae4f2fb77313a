"""Workers forked from a process that has loaded the code, which is most of a start's cost."""

import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import suppress

from app.broker.tether import WATCHDOG

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["tests.faults.warm_worker"])


def run_worker(words, env, log_file):
    os.setsid()
    os.environ.update(env)
    with open(log_file, "ab") as log:
        for stream in (1, 2):
            os.dup2(log.fileno(), stream)
    from app import cli
    from tests.faults import warm_worker  # noqa: F401

    sys.exit(cli.main(words))


class ForkedProcess:
    """Used as a `TetheredProcess` is, and like one never outlives its parent."""

    def __init__(self, words, env, log_file):
        self._process = CONTEXT.Process(target=run_worker, args=(words, env, log_file))
        self._process.start()
        self.pid = self._process.pid
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", WATCHDOG, str(self.pid)],
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def wait(self, timeout):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("brsl worker", timeout)
        return self.poll()

    def stop(self, patience_s):
        if patience_s:
            self.send_signal(signal.SIGTERM)
            self._process.join(patience_s)
        self.send_signal(signal.SIGKILL)
        with self._watchdog:
            self._watchdog.kill()
        return self.wait(60)
