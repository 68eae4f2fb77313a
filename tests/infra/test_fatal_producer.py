"""A producer's fatal error, which confluent-kafka wraps in a SystemError for each report that was waiting."""

import pytest
from confluent_kafka import KafkaError, KafkaException

from app.plant import parse_plant
from app.worker.deployment import Deployment
from app.worker.failures import Setback
from app.worker.outputs import Outputs
from producers.simulated import simulate
from topics.errors import RunError
from topics.publisher import Publisher

PLANT = parse_plant(simulate("tracking", 0, rows=10).plant_toml)


@pytest.fixture(params=[0, 1, 2], ids="{} reports".format)
def doomed_producers(request, monkeypatch):
    class Doomed:
        def __init__(self, config):
            self.error = KafkaException(KafkaError(KafkaError._FATAL, "the sequence is broken"))
            for _ in range(request.param):
                cause, self.error = self.error, SystemError("returned a result with an exception set")
                self.error.__cause__ = cause

        def poll(self, timeout_s):
            raise self.error

        flush = poll

        def purge(self, blocking):
            pass

    for module in ("app.worker.outputs", "topics.publisher"):
        monkeypatch.setattr(f"{module}.Producer", Doomed)
    monkeypatch.setattr("app.worker.deployment.AdminClient", lambda config: None)


def test_for_a_workers_outputs_it_is_a_setback(doomed_producers):
    outputs = Outputs(Deployment(PLANT, 1), 5)
    with pytest.raises(Setback, match="the sequence is broken"):
        outputs.check()
    assert outputs.failed
    outputs.discard()


@pytest.mark.parametrize("step", [Publisher.poll, Publisher.flush])
def test_for_a_command_it_is_an_error_that_names_the_cause(doomed_producers, step):
    with pytest.raises(RunError, match="the sequence is broken"), Publisher(PLANT.kafka) as publisher:
        step(publisher)
