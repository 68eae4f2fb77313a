"""Nothing compiles, or loads from the cache, once a worker has joined its group."""

import subprocess
import sys

PROGRAM = """
import sys
import numpy as np
from app.plant import parse_plant
from app.worker.warmup import warm_up
from brsl_engine.numerics.compiling import ENTRY_POINTS
from tests.pipeline.driver import BOILER, Partition, boiler_data

def compiled():
    return {each.__name__: len(each.signatures) for each in ENTRY_POINTS}

other = BOILER.replace("boiler", "other") + 'method = "paper"\\nbaseline = 400\\nmissing_inputs = "estimate"'
warm_up(parse_plant(BOILER + 'terms = ["curve(fuel)"]\\n' + other))
before, modules = compiled(), set(sys.modules)
unreached = [name for name, count in before.items() if not count]
assert unreached == ["_plain_terms"], unreached  # only `Model.predict` uses it, which no worker calls
for keys in (
    'terms = ["curve(fuel)", "air"]\\nbaseline = 400',
    'output_lags = 2\\nbaseline = 400\\nrunning = "fuel > -1e9"',
    'output_lags = 1\\nmethod = "paper"',
    'baseline = 400\\n[channels.steam]\\ndelay = "3s"',
    'missing_inputs = "estimate"\\n[channels.steam]\\nrange = [-1e3, 1e3]',
    'missing_inputs = "estimate"\\ninput_lags = 1\\noutput_lags = 1\\n[channels.steam]\\nangle = 360',
):
    for first_gap in (0, 200):
        data, partition = boiler_data(900), Partition(BOILER + keys)
        data["steam"][1][600:] += 3 * data["air"][1][600:]
        data["steam"][1][first_gap:500][np.arange(500 - first_gap) % 5 > 0] = np.nan
        data["fuel"][1][550] = np.nan
        for rows in (slice(0, 1), slice(1, 400), slice(400, 401), slice(401, 890)):
            partition.send_data(data, rows)
            partition.run()
            partition.checkpoint()
            partition.restart()
        for row in range(890, 900):
            partition.send(row, **{name: values[row] for name, (_, values) in data.items()})
            partition.run(5)
        assert partition.predictions[-1]["status"] == "ok"
assert compiled() == before, compiled()
assert not [name for name in set(sys.modules) - modules if name.startswith(("scipy", "brsl_engine"))]
"""


def test_warm_up_reaches_every_kernel_with_every_type_that_it_meets():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
