import os
import subprocess
import sys
from pathlib import Path


def test_the_command_never_runs_the_users_own_modules(tmp_path):
    for name in ("app", "topics", "producers"):
        (tmp_path / f"{name}.py").write_text(f"raise SystemExit('the user\\'s {name}.py ran')")
    done = subprocess.run(
        [Path(sys.executable).with_name("brsl"), "simulate", "tracking", "--rows", "5", "--out", "sim"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": "."},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "sim/data.csv").exists()
