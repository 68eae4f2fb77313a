import csv
import tomllib

import numpy as np
import pytest

from app.cli import main
from app.plant import load_plant
from brsl_engine import Dictionary
from producers.simulated import BENCHMARKS, Switch, simulate


def noise(plant):
    return plant.measured - plant.intercepts - np.einsum("np,npm->nm", plant.terms, plant.coefficients)


@pytest.mark.parametrize(
    ("name", "shape", "noise_sd"),
    [
        ("tracking", (2200, 80), 0.06),
        ("tracking-switch", (3000, 80), 0.06),
        ("powerplant", (900, 25), 0.005 * np.sqrt(0.99 + 0.01 * 25)),
        ("powerplant-noisy", (900, 25), 0.015 * np.sqrt(0.96 + 0.04 * 25)),
        ("powerplant-switch", (3000, 25), 0.005 * np.sqrt(0.99 + 0.01 * 25)),
    ],
)
def test_the_truth_explains_all_but_the_noise(name, shape, noise_sd):
    plant = simulate(name)
    assert plant.terms.shape == shape
    assert noise(plant).std() == pytest.approx(noise_sd, rel=0.07)


@pytest.mark.parametrize("name", ["tracking", "powerplant"])
def test_the_plant_file_builds_the_same_terms(name):
    plant = simulate(name, rows=50)
    document = tomllib.loads(plant.plant_toml)
    keys = {key: document["models"][name][key] for key in ("inputs", "outputs", "degree", "terms")}
    scaling = {
        name: (table["nominal"], table["scale"]) for name, table in document.get("channels", {}).items()
    }
    dictionary = Dictionary(**keys, scaling=scaling)
    assert dictionary.names == plant.term_names
    inputs = np.column_stack([plant.channels[channel] for channel in plant.inputs])
    np.testing.assert_allclose(dictionary.evaluate(inputs), plant.terms, 1e-12)


def test_tracking_drifts_by_fifteen_percent_of_its_standardised_coefficients():
    plant = simulate("tracking", 3, 2400)
    term = plant.term_names.index("x1^2*x2")
    track = plant.coefficients[:, term, 0] * plant.terms[:350, term].std()
    assert (track.min(), track.max()) == pytest.approx((-0.35 * 1.15, -0.35 * 0.85), rel=1e-4)


def test_the_states_integrate_their_derivatives():
    plant = simulate("powerplant")
    process_noise = np.diff(plant.terms[:, :6], axis=0) - 0.03 * (plant.measured - noise(plant))[:-1]
    assert process_noise.std() == pytest.approx(0.002, rel=0.05)


@pytest.mark.parametrize(
    ("name", "switches", "expected"),
    [
        ("powerplant", None, set()),
        ("powerplant-switch", None, {(1500, "T_m", "d_M_c"), (2200, "F_c", "d_T_m")}),
        (
            "tracking-switch",
            None,
            {(k, t, y) for k, t in [(1000, "x2*x3"), (2000, "x1*x3")] for y in ("y1", "y2")},
        ),
        ("tracking", [Switch(700, "x3", "y2", 0.2)], {(700, "x3", "y2")}),
    ],
)
def test_the_support_changes_only_at_the_switches(name, switches, expected):
    plant = simulate(name, switches=switches)
    flips = np.argwhere(np.diff(plant.coefficients != 0, axis=0))
    assert {(row + 1, plant.term_names[term], plant.outputs[y]) for row, term, y in flips} == expected
    assert {(switch.row, switch.term, switch.output) for switch in plant.switches} == expected


@pytest.mark.parametrize("name", BENCHMARKS)
def test_more_rows_extend_the_same_history(name):
    short, long, other = simulate(name, 1, 20), simulate(name, 1, 500), simulate(name, 2, 20)
    assert short.measured.tobytes() == long.measured[:20].tobytes() != other.measured.tobytes()


def test_the_command_writes_every_digit(tmp_path):
    assert main(["simulate", "powerplant", "--out", str(tmp_path), "--seed", "4", "--rows", "30"]) == 0
    plant = simulate("powerplant", 4, 30)
    data, truth = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("data.csv", "coefficients.csv")
    )
    assert data[1]["ts"] == truth[1]["ts"] == "2024-01-01T00:00:01Z"
    assert [float(row["P_e"]) for row in data] == plant.channels["P_e"].tolist()
    assert [float(row["d_p_d:p_d"]) for row in truth] == plant.coefficients[:, 0, 0].tolist()
    assert list(load_plant(tmp_path / "plant.toml").channels) == list(plant.channels)


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (["boiler"], "choose one of tracking"),
        (["tracking", "--rows", "0"], "1 or more"),
        (["tracking", "--seed", "-1"], "0 or more"),
        (["tracking", "--out", __file__], "Give --out a folder"),
    ],
)
def test_the_command_explains_bad_input(words, advice, tmp_path, capsys):
    assert main(["simulate", "--out", str(tmp_path), *words]) == 2
    assert advice in capsys.readouterr().err
