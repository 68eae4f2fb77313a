import pytest

from tests.faults.kinds import NEED_THREE_BROKERS, kinds_for, plan
from tests.faults.release import why_no_release
from tests.faults.run import run_faults
from tests.faults.upgrade import rolling_upgrade
from tests.support.kafka import require_apache_kafka

pytestmark = pytest.mark.slow


def test_after_one_fault_of_each_kind_the_records_are_backtests(tmp_path):
    require_apache_kafka()
    kinds = [kind for kind in kinds_for(1) if kind is not rolling_upgrade]
    totals = run_faults(plan(kinds, len(kinds), seed=1), 1, tmp_path)
    assert len(totals.faults) == len(kinds)
    assert totals.repeats > 0, "no fault struck between an output and its checkpoint"


def test_the_records_are_backtests_when_one_broker_of_three_dies_or_freezes(tmp_path):
    require_apache_kafka()
    assert run_faults(NEED_THREE_BROKERS, 1, tmp_path, brokers=3).faults.total() == 2


def test_a_rolling_upgrade_goes_on_from_the_releases_states(tmp_path):
    require_apache_kafka()
    if reason := why_no_release():
        pytest.skip(reason)
    assert run_faults([rolling_upgrade], 1, tmp_path).faults.total() == 1
