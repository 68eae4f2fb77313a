"""Both pages in headless Chromium."""

import csv
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from app.backtest.report import Report
from app.plant.topic_specs import ensure_plant_topics
from tests.page.support import (
    AWKWARD,
    dead_letter_of,
    judged,
    make_batch,
    make_plant,
    now_ms,
    publish,
    serving,
    stopped,
    unpredicted,
    with_change,
    with_condition,
)
from tests.support.kafka import run_brsl
from topics.publisher import Publisher
from topics.samples import encode_block

expect.set_options(timeout=30_000)
AWKWARD_MODEL = '<b>"m" & #1'
OVERFLOWS = "[...document.querySelectorAll('html, section')].some(e => e.scrollWidth > e.clientWidth)"
INKED_SHARE = """canvas => {
    const pixels = canvas.getContext("2d").getImageData(70, 0, canvas.width - 90, canvas.height - 45).data;
    const inked = pixels.filter((value, index) => index % 4 === 2 && pixels[index + 1] && value < 200);
    return inked.length / (pixels.length / 4);
}"""


def open_report(tab, tmp_path, *batches, plant=None, notes=()):
    report = Report(plant or make_plant())
    for batch in batches:
        report.add(batch)
    report.write(tmp_path / "report.html", notes)
    tab.goto((tmp_path / "report.html").as_uri())


def check_awkward_unit(tab):
    tab.locator("#units a").first.click()
    expect(tab.locator("#timeline code")).to_have_text(["fuel", AWKWARD])
    expect(tab.locator("#tracks code")).to_have_text(["fuel", AWKWARD])
    assert tab.locator("h1").text_content().startswith(f"{AWKWARD} model {AWKWARD_MODEL}")
    expect(tab.locator(".equation")).to_contain_text("+ (0.310 ± 0.020)")
    expect(tab.locator("#timeline .mark")).to_have_count(1)
    assert tab.locator("#prediction canvas").evaluate(INKED_SHARE) > 0.02
    assert tab.locator("main img, main script, h1 b").count() == 0


def test_names_stay_text_in_the_report(tab, tmp_path):
    batch = with_change(make_batch(AWKWARD, 300, model=AWKWARD_MODEL), 150, term=AWKWARD)
    other = make_batch("other", 1, model=AWKWARD_MODEL)
    open_report(tab, tmp_path, batch, other, plant=make_plant(AWKWARD_MODEL), notes=[AWKWARD])
    assert tab.locator("#notes pre").text_content() == AWKWARD
    check_awkward_unit(tab)


def test_names_stay_text_on_the_live_page(tab, kafka, prefix):
    plant = make_plant(AWKWARD_MODEL, kafka={"brokers": kafka.address, "prefix": prefix})
    ensure_plant_topics(plant)
    publish(plant, with_change(make_batch(AWKWARD, 300, model=AWKWARD_MODEL), 150, term=AWKWARD))
    with serving(plant) as server:
        tab.goto(server.url)
        check_awkward_unit(tab)
        tab.close()


def test_the_page_updates_live_keeps_focus_and_says_when_the_worker_is_gone(tab, plant):
    start = now_ms() - 100_000
    publish(plant, make_batch("a", 100, start=start), make_batch("b", 100, start=start))
    with serving(plant) as server:
        tab.goto(server.url)
        expect(tab.locator("h1")).to_have_text("2 units, nothing needs attention")
        tab.get_by_role("link", name="b", exact=True).focus()
        publish(plant, with_change(make_batch("b", 40, first=100, start=start), 10))
        expect(tab.locator("#units a")).to_have_text(["b", "a"])
        expect(tab).to_have_title("(1) Plant · brsl")
        tab.keyboard.press("Enter")
        expect(tab.locator("#timeline code")).to_have_text(["fuel", "fuel*air"])
        publish(plant, with_change(make_batch("b", 40, first=140, start=start), 0, term="air^2"))
        expect(tab.locator(".equation")).to_contain_text("air^2")
        expect(tab.locator("#timeline .mark")).to_have_count(2)
    expect(tab.get_by_role("alert")).to_contain_text("Connection lost")
    expect(tab.locator(".equation")).to_contain_text("air^2")
    with serving(plant, server.port):
        expect(tab.get_by_role("alert")).to_be_hidden()
        tab.close()


def fouled(unit):
    """Stopped for a while, then stuck for a while, and deviating at the end."""
    batch = judged(with_change(stopped(make_batch(unit, 300), slice(20, 50)), 60), slice(100, None))
    batch.changes[0] |= {"kind": "initial", "refined": True}
    batch.departure[250:], batch.inputs = 2.5, batch.measured * 20
    fit = batch.snapshots[-1]["outputs"]["pressure"]
    fit["terms"]["curve(air)"] = {"coefficient": 2.0, "sd": 0.1}
    fit |= {"curves": {"curve(air)": {"x": [0, 1, 2], "y": [0, 1, 4]}}, "plain_equation": "pressure = 3*fuel"}
    with_condition(with_condition(batch, 120, kind="stuck", channel="air"), 150, "cleared", "stuck", "air")
    return with_condition(batch, 260, terms=[{"term": "fuel", "baseline": 2.0, "now": 1.4}], summary=AWKWARD)


def check_fouled_unit(tab):
    standing = tab.get_by_role("table", name="Standing alarms")
    expect(standing.locator("td.wide")).to_have_text([AWKWARD])
    expect(tab.get_by_role("table", name="Recent alarms").locator(".tag")).to_have_text(["Stuck"])
    expect(tab.locator("#units td.wide").last).to_have_text("Learning baseline: 60 of 100 rows")
    assert "Normal" not in tab.locator("main").inner_text()
    assert standing.bounding_box()["y"] < tab.locator("#units").bounding_box()["y"]
    standing.get_by_role("link").click()
    expect(tab.locator("#conditions .moved")).to_have_text("fuel from 2 to 1.4 (\u221230%)")
    expect(tab.locator("#conditions tbody tr").first).to_contain_text(f"Drum {AWKWARD}")
    expect(tab.locator("#departure .readout")).to_contain_text("2.50\u00d7")
    expect(tab.locator("#prediction .readout")).to_contain_text(re.compile(r"Measured[\d.]+ <i>bar.*Off"))
    expect(tab.locator(".plain-equation")).to_have_text("pressure = 3*fuel")
    expect(tab.locator("#curves canvas")).to_have_count(1)
    assert tab.evaluate("view.curves.plots[0].data") == [[0, 1, 2], [0, 2, 8]]
    expect(tab.locator("#timeline .mark, main img, main i")).to_have_count(0)


DESCRIBED = {
    "pressure": {"measure": "<i>bar", "description": f"Drum {AWKWARD}"},
    "air": {"measure": "t/h", "description": "Primary air"},
}


def test_conditions_inputs_and_a_download_in_the_report(tab, tmp_path):
    plant, new = make_plant(channels=DESCRIBED, baseline=100), judged(make_batch("new", 90), slice(0))
    open_report(tab, tmp_path, batch := fouled('=1+"a",b'), new, plant=plant)
    check_fouled_unit(tab)
    expect(tab.locator("#inputs canvas")).to_have_count(2)
    with tab.expect_download() as download:
        tab.get_by_role("button", name="Download CSV").click()
    with open(download.value.path(), encoding="utf-8-sig", newline="") as file:
        headings, *rows = csv.reader(file)
    assert headings[:3] == ["unit", "time (UTC)", "pressure measured (<i>bar)"]
    assert rows[0][:2] == ['\'=1+"a",b', "2023-11-14 22:13:20"]
    predicted = [float(row[3] or "nan") for row in rows]
    np.testing.assert_allclose(predicted, batch.predicted[:, 0], atol=1e-3)


def test_conditions_and_the_workers_problems_on_the_live_page_and_a_phone(tab, kafka, prefix):
    plant = make_plant(kafka={"brokers": kafka.address, "prefix": prefix}, channels=DESCRIBED, baseline=100)
    ensure_plant_topics(plant)
    publish(plant, batch := fouled("u"), judged(make_batch("new", 300), slice(0)))
    with Publisher(plant.kafka) as publisher:
        publisher.send(plant.sample_topics["air"], b"u", encode_block(batch.ts, np.arange(300.0)))
        for unit in ("u", AWKWARD):
            publisher.send(plant.topics.dead_letters, *dead_letter_of(unit, "late", fix=AWKWARD))
    tab.set_viewport_size({"width": 360, "height": 700})
    tab.route("**/problems", lambda route: route.fulfill(json=[AWKWARD]))
    with serving(plant) as server:
        tab.goto(server.url)
        expect(tab.locator("#problems")).to_have_text(AWKWARD)
        expect(tab.locator("#units td[data-label='Last row']").first).to_be_visible()
        expect(tab.locator("#letters .name:not(th)")).to_have_text([AWKWARD, "u"])
        assert not tab.evaluate(OVERFLOWS)
        check_fouled_unit(tab)
        expect(tab.locator("#unit-status")).to_contain_text("100 of 100 rows, done")
        expect(tab.locator("#unit-status .letters .quiet")).to_have_text(AWKWARD)
        expect(tab.locator("#inputs .estimate")).to_have_text(["fuel \u2013", "air 299 t/h Primary air"])
        assert not tab.evaluate(OVERFLOWS)
        publish(plant, with_condition(judged(make_batch("u", 10, first=300)), 0, "cleared"))
        expect(tab.locator(".unit > header")).to_contain_text("Normal")
        tab.close()


def test_show_fetches_the_rows_of_a_condition_that_the_live_page_no_longer_keeps(tab, kafka, prefix):
    plant = make_plant(kafka={"brokers": kafka.address, "prefix": prefix}, baseline=100)
    ensure_plant_topics(plant)
    publish(plant, with_condition(judged(make_batch("u", 3000)), 300))
    readout = tab.locator("#prediction .readout")
    with serving(plant) as server:
        tab.goto(f"{server.url}#model=boiler&unit=u")
        tab.get_by_role("button", name="Show on the charts").click()
        tab.wait_for_function("() => view.charts.inView(view.charts.rows[1]).length === 2850")
        tab.get_by_label("To", exact=True).fill("2023-11-14T23:20:30")
        expect(readout).to_contain_text("2023-11-14 23:20:30")
        with tab.expect_download() as download:
            tab.get_by_role("button", name="Download CSV").click()
        _, first, *_, last = download.value.path().read_text().splitlines()
        assert (first[:26], last[:26]) == ('"u",2023-11-14 22:15:50,ok', '"u",2023-11-14 22:20:30,ok')
        tab.get_by_role("button", name="Follow live").click()
        expect(readout).to_contain_text("2023-11-15 00:03:19")
        tab.close()


def test_a_stop_does_not_flatten_the_charts_nor_a_name_turn_its_heading_round(tab, tmp_path):
    batch = stopped(make_batch("a\u202eb", 9000), slice(4001, 5000))
    batch.measured[4001:5000, 0] = -40
    batch.inputs = batch.measured.copy()
    open_report(tab, tmp_path, batch)
    expect(tab.locator(".unit > header h1")).to_contain_text("a\\u202eb model")
    expect(tab.locator("#inputs canvas")).to_have_count(2)
    assert min(tab.evaluate("[view.charts.main, ...view.charts.trends.plots].map(p => p.scales.y.min)")) > 4


def test_search_counts_and_paging(tab, tmp_path):
    batches = [make_batch(f"unit-{number}", 120) for number in range(120)]
    open_report(tab, tmp_path, *batches, unpredicted(make_batch("spare", 20)))
    units = tab.locator("#units a")
    expect(units).to_have_count(50)
    expect(units.first).to_have_text("spare")
    tab.get_by_role("button", name="Next").click()
    expect(units.first).to_have_text("unit-49")
    tab.get_by_role("button", name="1 Calibrating").click()
    expect(units).to_have_text(["spare"])
    units.click()
    expect(tab.get_by_text("pressure has no equation yet.")).to_be_visible()
    tab.get_by_role("link", name="All units").click()
    expect(units).to_have_text(["spare"])
    tab.get_by_role("button", name="121 All").click()
    tab.get_by_role("searchbox").fill("UNIT-11")
    expect(units).to_have_count(11)


def test_zoom_by_mouse_and_keyboard_and_a_narrow_screen(tab, tmp_path):
    batch = with_change(make_batch("u", 2000), 500)
    batch.measured[100, 0] = 1e300
    open_report(tab, tmp_path, batch, make_batch("v", 10))
    tab.locator("#units a").first.click()
    marks = tab.locator("#timeline .mark")
    expect(tab.get_by_text("1 wild value, reaching 1e+300")).to_be_visible()
    expect(tab.locator("#prediction .readout")).to_contain_text("2023-11-14 22:46:39")
    box = tab.locator("#prediction .u-over").bounding_box()
    tab.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 50)
    tab.mouse.down()
    tab.mouse.move(box["x"] + 0.9 * box["width"], box["y"] + 50, steps=4)
    tab.mouse.up()
    expect(marks).to_have_count(0)
    tab.get_by_role("button", name="Show on the charts").press("Enter")
    expect(marks).to_have_attribute("x", "50%")
    tab.get_by_role("button", name="Whole history").press("Enter")
    expect(marks).to_have_attribute("x", re.compile(r"^25\.0"))

    tab.set_viewport_size({"width": 360, "height": 700})
    expect(tab.locator("#prediction .u-wrap")).to_have_css("width", re.compile(r"^3\d\dpx"))
    assert not tab.evaluate(OVERFLOWS)
    tab.get_by_role("link", name="All units").click()
    expect(tab.locator("#accuracy")).to_contain_text("Last value's RMSE")
    assert not tab.evaluate(OVERFLOWS)


@pytest.mark.parametrize("rows", [0, 1])
def test_a_report_of_next_to_nothing_says_so(tab, tmp_path, rows):
    open_report(tab, tmp_path, unpredicted(make_batch("u", rows)))
    expect(tab.locator("#verdict h1")).to_have_text("Not enough data to judge")
    expect(tab.get_by_text("None so far.")).to_be_visible()


def test_the_report_of_a_real_backtest(tab, tmp_path):
    run_brsl("simulate", "powerplant", "--out", tmp_path, "--rows", 1000)
    run_brsl("backtest", tmp_path / "plant.toml", tmp_path / "data.csv", "--out", tmp_path)
    tab.goto((tmp_path / "report.html").as_uri())
    expect(tab.locator("#status")).to_contain_text("1,000 rows")
    outputs = tab.get_by_role("table", name="Outputs")
    expect(outputs).to_contain_text("Last value's RMSE")
    expect(tab.locator("#notes")).to_contain_text("read")
    outputs.get_by_role("link").last.click()
    expect(tab.locator(".equation code").first).to_have_text(outputs.get_by_role("link").last.text_content())
    expect(tab.locator(".equation")).to_contain_text("±")
    assert tab.locator("#tracks canvas").count() == tab.locator("#timeline .lane").count() > 0
