"""The released commit, unpacked from git history into the user's cache, where its compiled code stays too."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

from app.broker.jars import cache_directory

COMMIT = "47446c4"
PACKAGES = ("app", "brsl_engine", "producers", "topics")
ROOT = Path(__file__).parents[2]
# Written against the release's own modules, and run among them.
BACKTEST = """
import pickle, sys
from app.pipeline import state
from app.pipeline.backtest import Backtest
from app.pipeline.encoding import Outbox
from app.plant import load_plant
from topics.samples import SampleBlock

plant, answers = load_plant(sys.argv[1]), []
for blocks in pickle.load(sys.stdin.buffer):
    driver, outbox = Backtest(plant), Outbox()
    for batch in driver.run([[SampleBlock(*block) for block in blocks]]):
        outbox.add(batch, driver.stats)
    records = [value for _, value, _ in outbox.predictions + outbox.changes + outbox.models]
    answers.append((records, state.save(*driver.pipelines)))
pickle.dump(answers, sys.stdout.buffer)
"""


def why_no_release():
    try:
        subprocess.run(
            ["git", "cat-file", "-e", COMMIT + "^{commit}"], cwd=ROOT, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return (
            f"the rolling upgrade takes the release, commit {COMMIT}, from git, and this copy lacks that "
            "history; run `git fetch --unshallow`, or use a full clone"
        )
    return None


@cache
def release_directory():
    directory = cache_directory().with_name(f"release-{COMMIT}")
    if not directory.is_dir():
        directory.parent.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", COMMIT, *PACKAGES], cwd=ROOT)
        with tempfile.TemporaryDirectory(dir=directory.parent) as draft:
            with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
                tar.extractall(Path(draft, "whole"), filter="data")
            if not directory.is_dir():  # another run may have been quicker
                os.rename(Path(draft, "whole"), directory)
    return directory


def run_release(*words, given=None):
    """Python puts its working directory first on the path, so today's packages are out of sight."""
    done = subprocess.run(
        [sys.executable, *map(str, words)],
        cwd=release_directory(),
        input=given,
        capture_output=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


@cache
def released_plant_toml(benchmark):
    with tempfile.TemporaryDirectory() as directory:
        run_release("-m", "app", "simulate", benchmark, "--rows", 1, "--out", directory)
        return Path(directory, "plant.toml").read_text()


def release_backtests(plant_file, runs):
    """Each run is one unit's sample blocks. Gives the records of each, and its state after the last row."""
    plain = [[(block.unit, block.channel, block.ts, block.values) for block in blocks] for blocks in runs]
    return pickle.loads(run_release("-c", BACKTEST, plant_file, given=pickle.dumps(plain)))
