import re
import subprocess
import sys

import numpy as np
import pytest

from brsl_engine import Dictionary

INPUTS, OUTPUTS = ["fuel", "air"], ["nox", "d(level)"]
FUEL, AIR, NOX, RATE = np.random.default_rng(0).uniform(0.5, 3, (4, 200))


def values_of(dictionary, rows=slice(None)):
    return dictionary.evaluate(np.column_stack([FUEL, AIR])[rows], np.column_stack([NOX, RATE])[rows])


def lagged(values, lag):
    return np.concatenate([np.full(lag, np.nan), values[:-lag]])


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({}, "fuel air"),
        ({"degree": 3}, "fuel air fuel^2 fuel*air air^2 fuel^3 fuel^2*air fuel*air^2 air^3"),
        ({"input_lags": 2}, "fuel air fuel[-1] fuel[-2] air[-1] air[-2]"),
        ({"degree": 0, "output_lags": 1}, "nox[-1] d(level)[-1]"),
        ({"terms": [" air * sqrt( fuel ) "]}, "air*sqrt(fuel)"),
        ({"degree": 2, "terms": ["air*fuel", "fuel*fuel"]}, "fuel air fuel*fuel air*fuel air^2"),
        ({"degree": 1, "terms": ["-2*fuel", "air^2/air"]}, "-2*fuel air^2/air"),
        (
            {"output_lags": 1, "terms": ["nox[-1]", "fuel/air", "air^-1*fuel"]},
            "nox[-1] d(level)[-1] fuel/air",
        ),
        ({"terms": ["fuel", "(fuel^2)^0.5", "fuel-air", "fuel+air"]}, "fuel (fuel^2)^0.5 fuel-air fuel+air"),
    ],
)
def test_names(options, names):
    assert Dictionary(INPUTS, OUTPUTS, **options).names == tuple(names.split())


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("fuel^2*air", FUEL**2 * AIR),
        ("fuel/air/2", FUEL / AIR / 2),
        ("fuel - air - 1", FUEL - AIR - 1),
        ("fuel + air*3e-1", FUEL + AIR * 0.3),
        ("-fuel^2", -(FUEL**2)),
        ("fuel^2^.5", FUEL ** (2**0.5)),
        ("(air - fuel)**-3", (AIR - FUEL) ** -3),
        ("sqrt(air)*log(fuel)", np.sqrt(AIR) * np.log(FUEL)),
        ("exp(-1/fuel)", np.exp(-1 / FUEL)),
        ("abs(fuel - air) + tanh(air)", abs(FUEL - AIR) + np.tanh(AIR)),
        ("sin(fuel)/cos(air)", np.sin(FUEL) / np.cos(AIR)),
        ("fuel[0]*nox[-2]", FUEL * lagged(NOX, 2)),
        ("d( level )[ -1 ]", lagged(RATE, 1)),
        ("air^nox[-1]", AIR ** lagged(NOX, 1)),
    ],
)
def test_values(term, expected):
    np.testing.assert_allclose(values_of(Dictionary(INPUTS, OUTPUTS, terms=[term]))[:, 0], expected, 1e-12)


def test_terms_see_scaled_channels():
    scaling = {"fuel": (2, 4), "nox": (1, 0.5)}
    dictionary = Dictionary(INPUTS, OUTPUTS, terms=["fuel^2*air*nox[-1]"], scaling=scaling)
    expected = ((FUEL - 2) / 4) ** 2 * AIR * lagged((NOX - 1) / 0.5, 1)
    np.testing.assert_allclose(values_of(dictionary)[:, 0], expected, 1e-12)
    assert (dictionary.reads, dictionary.max_lag) == ({("fuel", 0), ("air", 0), ("nox", 1)}, 1)


def test_a_missing_or_impossible_value_never_becomes_a_number():
    dictionary = Dictionary(["x"], ["y"], terms=["tanh(x)", "1/x", "x*1^x", "sqrt(x)", "log(x)"])
    finite = np.isfinite(dictionary.evaluate([np.nan, np.inf, -1, 0]))
    assert finite.astype(int).tolist() == [[0] * 5, [0] * 5, [1, 1, 1, 0, 0], [1, 0, 1, 1, 0]]


def test_bits_do_not_depend_on_the_block():
    terms = [f"{function}(fuel*air)" for function in ("log", "exp", "tanh", "sin", "cos")] + ["fuel^1.7"]
    dictionary = Dictionary(INPUTS, OUTPUTS, degree=4, terms=terms)
    one_by_one = np.vstack([values_of(dictionary, slice(row, row + 1)) for row in range(len(FUEL))])
    assert one_by_one.tobytes() == values_of(dictionary).tobytes()


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("fule", "did you mean fuel?"),
        ("FUEL", "did you mean fuel?"),
        ("steam", "add it to inputs"),
        ("nox", "such as nox[-1]"),
        ("fuel*nox[0]", "such as nox[-1]"),
        ("d(level)", "such as d(level)[-1]"),
        ("fuel[1]", "write it as fuel[-1]"),
        ("fuel[-1.5]", "write it as fuel[-1]"),
        ("fuel(-1)", "write a lag as fuel[-1]"),
        ("fuel[-1001]", "at most 1000 rows"),
        ("fuel[-" + "9" * 5000 + "]", "at most 1000 rows"),
        ("fuel air", "join factors with *"),
        ("2fuel", "join factors with *"),
        ("(fuel", "close every bracket"),
        ("fuel*", "should follow"),
        ("", "should follow"),
        ("ln(fuel)", "use sqrt, log"),
        ("sqrt(2)", "it is a constant"),
        ("fuel/fuel", "it is a constant"),
        ("fuel/0", "divides by zero"),
        ("1e999*fuel", "too large"),
        ("fuel.real", "out of place"),
        ("__import__('os')", "not a function"),
        ("(" * 90 + "fuel" + ")" * 90, "nested"),
        ("+".join(["fuel"] * 5000), "split it"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_term_is_explained(term, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        Dictionary(INPUTS, OUTPUTS, terms=[term])


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"inputs": ["nox"]}, "both an input and an output"),
        ({"inputs": ["air", "air"]}, "list each channel once"),
        ({"inputs": ["FI-101"]}, "cannot name a channel"),
        ({"inputs": "fuel"}, "give a list"),
        ({"inputs": []}, "has no terms"),
        ({"outputs": []}, "no outputs"),
        ({"degree": -1}, "from 0 to 20"),
        ({"input_lags": 1.5}, "whole number"),
        ({"output_lags": 10**9}, "from 0 to 1000"),
        ({"inputs": [f"x{n}" for n in range(100)], "degree": 20}, "the limit is 2,000"),
        ({"scaling": {"fuel": (0, 0)}}, "scale above 0"),
        ({"scaling": {"steam": (0, 1)}}, "not an input or an output"),
    ],
)
def test_a_bad_dictionary_is_explained(options, advice):
    with pytest.raises(ValueError, match=advice):
        Dictionary(**{"inputs": INPUTS, "outputs": OUTPUTS} | options)


def test_any_text_gives_a_term_or_a_value_error():
    random = np.random.default_rng(1)
    pieces = ["fuel", "air", "nox[-1]", "sqrt(", "2", "0", ".", "[", "]", "\u00b2", *"()+-*/^*)"]
    accepted = 0
    for _ in range(3000):
        try:
            dictionary = Dictionary(
                INPUTS, OUTPUTS, terms=["".join(random.choice(pieces, random.integers(7)))]
            )
        except ValueError:
            continue
        accepted += values_of(dictionary).shape == (len(FUEL), 1)
    assert accepted > 50


def test_checking_a_dictionary_does_not_load_numba():
    code = "import sys, brsl_engine as e; e.Dictionary(['a'], ['b']); print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_a_curve_is_a_term_of_its_own_that_holds_the_scaled_channel():
    terms = ["curve( wind )", "curve(curve[-1])", "curve*wind"]
    dictionary = Dictionary(["wind", "curve"], ["y"], degree=1, terms=terms, scaling={"wind": (8, 2)})
    assert dictionary.names == ("wind", "curve", "curve(wind)", "curve(curve[-1])", "curve*wind")
    assert dictionary.evaluate([[0, 5], [12, 3]])[1].tolist() == [2, 3, 2, 5, 6]


@pytest.mark.parametrize(
    "term", ["2*curve(a)", "curve(a)*a", "(curve(a))", "curve((a))", "curve(a*a)", "curve(y[-1])", "curve("]
)
def test_a_curve_is_the_whole_term_and_of_one_input(term):
    with pytest.raises(ValueError, match="a curve is a whole term"):
        Dictionary(["a"], ["y"], terms=[term])
