import pytest

from tests.faults.kinds import KINDS
from tests.faults.run import plan, run_faults
from tests.support.kafka import require_apache_kafka


@pytest.mark.slow
def test_after_one_fault_of_each_kind_the_records_are_backtests(tmp_path):
    require_apache_kafka()
    outcome = run_faults(plan(len(KINDS), seed=1), 1, tmp_path)
    assert len(outcome.faults) == len(KINDS)
    assert outcome.repeats > 0, "no fault struck between an output and its checkpoint"
