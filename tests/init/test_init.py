from datetime import timedelta

import numpy as np
import pytest

from app.init.interpolation import looks_interpolated
from app.init.tags import channel_names
from tests.files.exports import NAMES, START, long, wide
from tests.files.test_layouts import LAYOUTS
from tests.init.plants import noise, rmse, table


@pytest.mark.parametrize(
    "name",
    ["title, details and units", "per tag, WinCC trend", "Wonderware", "PI paths", "a block for each tag"],
)
def test_a_small_export_runs_with_no_editing(brsl, name):
    run = brsl(LAYOUTS[name], "--outputs", "ft-30.pv")
    assert (run.model["inputs"], run.model["outputs"]) == (["ft_10_pv", "tt_20_pv"], ["ft_30_pv"])
    assert run.model["period"] == "1m"
    assert run.channels["tt_20_pv"]["nominal"] == pytest.approx(990, abs=8)
    assert run.channels["tt_20_pv"]["scale"] == pytest.approx(25, rel=0.25)
    assert len(run.predictions()) >= 70


def test_the_comment_gives_the_flags_that_the_files_need(brsl):
    lines = long("tag,time,value,status", "{tag},{t},{v},0")
    assert "--quality" in brsl(lines, "--outputs", NAMES[0], status=2).errors
    run = brsl(lines, "--outputs", NAMES[0], "--quality", "ip21", "--timezone=-03:00")
    assert "--timezone=-03:00 --quality ip21" in run.text
    assert run.predictions()


def test_useless_columns_are_left_out_with_the_reason(brsl):
    x, y = noise(0), noise(1)
    columns = {"x": x, "y": y, "fixed": [4] * 900, "mode": ["auto"] * 900, "row": range(900), "leak": y}
    late = np.where(np.arange(900) > 800, noise(2), np.nan)
    run = brsl(table(columns | {"blank": [np.nan] * 900, "late": late}), "--outputs", "y")
    assert run.model["inputs"] == ["x"]
    for remark in (
        "'fixed' (constant",
        "'mode' (text",
        "'row' (a counter",
        "'leak' (a copy",
        "'blank' (empty",
    ):
        assert remark in run.text
    assert "'late' (it has a value on only 11%" in run.text


def test_the_dictionary_follows_the_plant(brsl):
    a, b, e = noise(0), noise(1), 0.05 * noise(2)
    static = brsl(table({"a": a, "b": b, "y": 2 * a - b + e}), "--outputs", "y").model
    assert (static["degree"], static["input_lags"], static["output_lags"]) == (1, 0, 0)
    assert brsl(table({"a": a, "b": b, "y": a * b + e}), "--outputs", "y").model["degree"] == 2
    y = np.zeros(900)
    for n in range(1, 900):
        y[n] = 0.8 * y[n - 1] + a[n - 1] + e[n]
    dynamic = brsl(table({"a": a, "b": b, "y": y}), "--outputs", "y")
    assert rmse(dynamic.predictions(), "y") < 0.08


def test_of_many_tags_those_that_matter_are_kept(brsl):
    columns = {f"x{n}": noise(n, 400) for n in range(80)}
    run = brsl(
        table(columns | {"y": columns["x7"] - columns["x71"] + 0.1 * noise(99, 400)}), "--outputs", "y"
    )
    assert len(run.model["inputs"]) == 30
    assert {"x7", "x71"} <= set(run.model["inputs"])


def test_inputs_on_change_slow_or_off_the_grid_are_held(brsl):
    random = np.random.default_rng(0)
    changes = [0, *sorted(random.choice(np.arange(1, 880), 25, replace=False).tolist())]
    seconds = {
        "y": np.arange(900) * 10,
        "wavering": np.arange(900) * 10 + random.uniform(-0.4, 0.4, 900).round(3),
        "slow": np.arange(150) * 60,
        "setpoint": np.array(changes) * 10,
    }
    lines = [
        f"{tag},{START + timedelta(seconds=float(s))},{random.normal():.3f}"
        for tag in seconds
        for s in seconds[tag]
    ]
    run = brsl(["tag,time,value", *lines], "--outputs", "y")
    assert run.model["period"] == "10s"
    assert (run.channels["wavering"]["hold"], run.channels["slow"]["hold"]) == ("15s", "2m")
    assert "hold" not in run.channels["y"]
    assert len(run.predictions()) >= 900 - run.model["calibration"] - 6


def test_a_laboratory_output_is_predicted_on_every_row(brsl):
    x = noise(0, 3000)
    lab = np.where(np.arange(3000) % 20 == 0, 3 * x + 0.1 * noise(1, 3000), np.nan)
    run = brsl(table({"x": x, "lab": lab}), "--outputs", "lab")
    assert (run.model["period"], run.model["output_lags"]) == ("1m", 0)
    records = run.predictions()
    assert len(records) > 1900
    assert rmse(records, "lab") < 0.2


def test_an_interpolated_output_is_warned_of_and_not_lagged(brsl):
    drawn = np.interp(np.arange(900), np.arange(0, 901, 15), 50 + 5 * noise(0, 61)).round(2)
    run = brsl(table({"x": noise(1), "drawn": drawn, "real": noise(2).cumsum()}), "--outputs", "drawn,real")
    assert "'drawn' looks interpolated" in run.text
    assert "'drawn' looks interpolated" in run.errors
    assert "output_lags" not in run.model
    assert {term.partition("[")[0] for term in run.model["terms"]} == {"real"}


@pytest.mark.parametrize(
    ("every", "decimals"), [(2, 4), (10, 1), (30, 0), (5, 2), (10, 12), (60, 2), (480, 2), (480, 5)]
)
def test_interpolation_is_seen_at_any_spacing_and_rounding(every, decimals):
    rows = np.arange(4000)
    drawn = np.interp(rows, rows[::every], 50 + 5 * noise(0, len(rows[::every])))
    assert looks_interpolated(rows, drawn.round(decimals))
    assert looks_interpolated(rows, drawn.astype(np.float32).astype(float))


@pytest.mark.parametrize("decimals", [0, 1, 2, 3, 6])
def test_real_signals_are_not_taken_for_interpolated(decimals):
    rows = np.arange(4000)
    smooth = np.convolve(noise(0, 4299), np.hanning(300), "valid")
    lagging = np.convolve(np.repeat(noise(1, 43), 100), np.exp(-np.arange(301) / 30), "valid")
    held = np.repeat(noise(2, 200), 20)
    for signal in (
        noise(3, 4000),
        noise(4, 4000).cumsum(),
        smooth,
        lagging,
        held,
        40 * np.sin(rows / 90),
        0 * rows,
    ):
        assert not looks_interpolated(rows, (100.0 + signal).round(decimals))


def test_any_tag_text_stays_text(brsl):
    odd = ['a "quoted" \\ tag', "two\nlines # [models.x]", "9 lives, or \x1b[31m fewer"]
    header = ["Time", *('"' + name.replace('"', '""') + '"' for name in odd)]
    run = brsl(wide(header=header), "--outputs", odd[2])
    assert [channel["tag"] for channel in run.channels.values()] == odd
    assert "\x1b" not in run.text + run.errors
    assert run.predictions()


def test_channel_names_are_valid_and_distinct():
    tags = ["NOX", "nox [ppm]", "Größe", "1st stage", "流量", "压力", "a-b", "a.b", "a_b", "x" * 300 + "!"]
    assert list(map(channel_names(tags).get, tags)) == [
        *["NOX", "nox_2", "grosse", "tag_1st_stage", "tag", "tag_2", "a_b_2", "a_b_3", "a_b", "x" * 60]
    ]


def test_tags_in_an_unknown_code_page_need_a_flag_or_a_known_name(brsl):
    lines = wide(header=("Время", "Расход", "Давление", "NOX"))
    assert "--encoding" in brsl(lines, "--outputs", "NOX", status=2, encoding="cp1251").errors
    run = brsl(lines, "--outputs", "Давление", encoding="cp1251")
    assert run.channels["tag"]["tag"] == "Расход"


def test_a_pattern_in_the_outputs_makes_one_model_for_all_units(brsl):
    columns = {f"K{n}.{name}": noise(n + len(name), 200) for n in (1, 12) for name in ("feed", "moisture")}
    run = brsl(table(columns | {"outdoors": noise(50, 200)}), "--outputs", "{unit}.moisture")
    assert [channel["tag"] for channel in run.channels.values()] == [
        "{unit}.feed",
        "outdoors",
        "{unit}.moisture",
    ]
    assert {record["unit"] for record in run.predictions()} == {"K1", "K12"}


def test_a_unit_with_hardly_any_rows_does_not_shape_the_model(brsl):
    lines = [*long("unit,tag,time,value", "kiln,{tag},{t},{v}"), f"klin,{NAMES[2]},{START},5"]
    assert brsl(lines, "--outputs", NAMES[2]).model["inputs"] == ["ft_10_pv", "tt_20_pv"]


def test_a_rate_of_change_as_the_output(brsl):
    inflow = noise(0)
    run = brsl(
        table({"inflow": inflow, "other": noise(1), "Level 1": 60 * inflow.cumsum()}),
        "--outputs",
        "d(Level 1)",
        "--inputs",
        "inflow",
    )
    assert (run.model["inputs"], run.model["outputs"]) == (["inflow"], ["d(level_1)"])
    assert run.predictions()


@pytest.mark.parametrize(
    ("lines", "output", "message"),
    [
        (wide(), "FT-31.PV", "did you mean 'FT-30.PV'"),
        (wide(), ",", "names no tag"),
        (wide()[:2], NAMES[0], "no period"),
        (LAYOUTS["a Status column that is no quality"], "Status", "holds no numbers"),
    ],
)
def test_refusals(brsl, lines, output, message):
    run = brsl(lines, "--outputs", output, status=2)
    assert message in run.errors
    assert not run.text
