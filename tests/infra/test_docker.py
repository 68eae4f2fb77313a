"""No container is started: these check that the files are valid and agree with the commands."""

import os
import shutil
import subprocess

import pytest
import yaml

from app.cli import build_parser
from app.plant import load_plant, parse_plant
from producers.simulated import simulate
from tests.infra.common import ROOT


def compose_config(**variables):
    if not shutil.which("docker-compose"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("install docker-compose")
    command, env = ["docker-compose", "config"], os.environ | variables
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return yaml.safe_load(done.stdout)


@pytest.fixture(scope="module")
def services():
    return compose_config()["services"]


def test_a_bare_name_is_the_plant_file_that_every_command_reads():
    config = compose_config(BRSL_PLANT="mine.toml")
    assert config["secrets"]["plant"]["file"] == str(ROOT / "mine.toml")
    for service in (each for each in config["services"].values() if "build" in each):
        assert service["secrets"] == [{"source": "plant", "target": service["command"][1]}]


def test_every_command_is_one_that_brsl_takes(services):
    commands = [service["command"] for service in services.values() if "build" in service]
    parsed = [build_parser(words[0]).parse_args(words).command for words in commands]
    assert sorted(parsed) == ["alarms", "replay", "topics", "worker"]


def test_ports_are_published_on_loopback_only(services):
    ports = [port for service in services.values() for port in service.get("ports", [])]
    hosts = {port["host_ip"] if isinstance(port, dict) else port.split(":")[0] for port in ports}
    assert hosts == {"127.0.0.1"}


def test_the_plant_file_fits_the_replayed_benchmark(services):
    words = services["replay"]["command"]
    simulated = simulate(words[words.index("--benchmark") + 1], rows=1)
    assert (
        load_plant(ROOT / "docker" / "plant.toml").model_dump()
        == parse_plant(simulated.plant_toml).model_dump()
    )
