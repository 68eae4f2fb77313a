"""A share in a process of its own, which answers calls in the order in which they were made.

It is a new interpreter: a fork would inherit the locks of the reader's threads, and `multiprocessing`
would run the caller's main script again.
"""

import os
import pickle
import signal
import socket
import subprocess
import sys
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from app.backtest.share import Share
from app.plant import Plant
from topics.errors import RunError

Answer = TypeVar("Answer")

START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(int(sys.argv[1]))"
# First on the path, as `app` is a common name.
ROOT = str(Path(__file__).parents[2])


class ChildTraceback(Exception):
    """Where an error was raised in the other process."""


class ShareProcess:
    def __init__(self, plant: Plant) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            # In a session of its own, so that Ctrl-C reaches only the parent.
            self._process = subprocess.Popen(
                [sys.executable, "-c", START, str(theirs.fileno()), ROOT, *sys.path],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
            self._connection = Connection(ours.detach())
        # Each side sends from a thread, so neither waits for the other to read.
        self._sender = ThreadPoolExecutor(1)
        self._send(plant)

    def call(self, method: Callable[..., Answer], *arguments: object) -> Callable[[], Answer]:
        """Gives a function that waits for the answer. Answers must be taken in order."""
        self._send((method, arguments))
        return self._answer

    def _send(self, message: object) -> None:
        self._sender.submit(self._connection.send_bytes, pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def _answer(self) -> Any:
        try:
            answer, error, where = self._connection.recv()
        except (EOFError, OSError):
            raise self._death() from None
        if error:
            raise error from ChildTraceback(where)
        return answer

    def _death(self) -> RunError:
        status = self._process.wait()
        how = f"by signal {-status}" if status < 0 else f"with exit status {status}"
        cause = "If memory ran out, lower --jobs" if status == -signal.SIGKILL else "Try --jobs 1"
        return RunError(f"one of its processes ended {how}, so the records are incomplete. {cause}.")

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._sender.shutdown(cancel_futures=True)
        self._connection.close()


def serve(descriptor: int) -> None:
    connection, sender = Connection(descriptor), ThreadPoolExecutor(1)
    with suppress(EOFError, OSError):  # the parent is gone
        share = Share(connection.recv())
        while True:
            sender.submit(connection.send_bytes, reply(share, *connection.recv()))
    os._exit(0)


def reply(share: Share, method: Callable[..., object], arguments: tuple[object, ...]) -> bytes:
    try:
        return pickle.dumps((method(share, *arguments), None, ""), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        return pickle.dumps((None, portable(error), traceback.format_exc()))


def portable(error: Exception) -> Exception:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))
    return error
