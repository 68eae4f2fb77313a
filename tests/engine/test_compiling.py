"""The cache of compiled code, tried on a tiny stand-in for the engine."""

import os
import shutil
import subprocess
import sys

import pytest

from brsl_engine.numerics import compiling

STEP = "from core.numerics.compiling import compiled\n@compiled\ndef step(x):\n    return x + {}\n"
LOOP = """
from core.numerics.compiling import entry_point
from core.step import step
@entry_point
def loop(x):
    return step(x)
"""


@pytest.fixture
def core(tmp_path):
    folder = tmp_path / "core"
    (folder / "numerics").mkdir(parents=True)
    shutil.copy(compiling.__file__, folder / "numerics")
    (folder / "loop.py").write_text(LOOP)
    (folder / "step.py").write_text(STEP.format(1))
    return folder


def run(core, **environment):
    """Returns the loop's result and how often it came from the cache, and the warnings."""
    code = "from core.loop import loop; print(loop(1), len(loop.stats.cache_hits))"
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=core.parent,
        env=inherited | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stdout.split(), done.stderr


def test_code_is_compiled_once_and_again_when_a_step_in_another_file_changes(core):
    assert run(core)[0] == ["2", "0"]
    assert run(core)[0] == ["2", "1"]
    (core / "step.py").write_text(STEP.format(2))
    assert run(core)[0] == ["3", "0"]


def test_an_install_that_cannot_be_written_to_uses_the_users_cache_or_none(core, tmp_path):
    blocked = core / "__pycache__"
    blocked.write_text("a file here stops even root from making the folder")
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    assert run(core, **home) == (["2", "0"], "")
    assert run(core, **home) == (["2", "1"], "")
    result, warning = run(core, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert result == ["2", "0"]
    assert "set NUMBA_CACHE_DIR" in warning
