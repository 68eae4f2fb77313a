"""The harness's own sums and comparisons."""

from collections import Counter
from types import SimpleNamespace

import pytest

from app.plant import parse_plant
from tests.faults import upgrade
from tests.faults.history import BASELINE, BENCHMARK, History, ts_of
from tests.faults.kinds import KINDS, kinds_for, plan
from tests.faults.release import release_backtests, released_plant_toml, why_no_release
from tests.faults.totals import Totals


def test_runs_add_up(tmp_path):
    for seed in (1, 2):
        run = Totals([f"seed {seed}"], Counter(kill=seed), Counter(kill=3.0), Counter(conditions=5), 100, 7)
        total = run.added_to(tmp_path / "totals")
    assert total == Totals(["seed 1", "seed 2"], {"kill": 3}, {"kill": 6.0}, {"conditions": 10}, 200, 14)


def test_a_plan_begins_with_every_kind_and_may_have_only_rare_ones():
    assert set(plan(kinds_for(3), len(KINDS), seed=4)) == set(KINDS)
    assert plan([upgrade.rolling_upgrade], 3, seed=4) == [upgrade.rolling_upgrade] * 3


@pytest.mark.slow
def test_an_upgrade_fails_on_a_lost_record_and_on_a_row_that_was_not_learned(tmp_path, monkeypatch):
    if reason := why_no_release():
        pytest.skip(reason)
    old_file, row = tmp_path / "released.toml", 150
    old_file.write_text(released_plant_toml(BENCHMARK))
    history = History.ailing(1, row + upgrade.ROWS_AFTER, 0)
    site = SimpleNamespace(history=history, plant=parse_plant(f"{old_file.read_text()}baseline = {BASELINE}"))
    (unit,) = history.units
    runs = [upgrade.blocks_of(history, unit, slice(end)) for end in (row, row - 1)]
    (earlier, stored), (_, stale) = release_backtests(old_file, runs)
    monkeypatch.setattr(upgrade, "release_backtests", lambda *_: [(earlier, stored)])

    def records_from(state):
        later = upgrade.continued(site.plant, unit, state, upgrade.blocks_of(history, unit, slice(row, None)))
        today = later.predictions + later.changes + later.conditions + later.models
        return {*earlier, *(value for _, value, _ in today)}

    def check(records):
        upgrade.check_records(site, old_file, {unit: records}, row, graceful=True)

    check(sound := records_from(stored))
    with pytest.raises(AssertionError, match="never came"):
        check(sound - {max(earlier, key=ts_of)})
    with pytest.raises(AssertionError, match="no backtest made"):
        check(records_from(stale))
