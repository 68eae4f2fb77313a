"""Brokers for the tests: Apache Kafka where this machine can run it, else librdkafka's built-in cluster."""

import os
import uuid

import pytest

from app.broker import ApacheKafka, BuiltinCluster, why_no_apache_kafka
from tests.support.kafka import require_apache_kafka
from topics.connection import BUILTIN_CLUSTER_VARIABLE


def pytest_configure():
    # A developer's own settings must never point a test at a real cluster.
    for name in ("BRSL_BROKERS", "BRSL_KAFKA_PASSWORD", BUILTIN_CLUSTER_VARIABLE):
        os.environ.pop(name, None)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def pytest_terminal_summary(terminalreporter):
    reason = why_no_apache_kafka()
    broker = f"{BuiltinCluster.description} ({reason})" if reason else ApacheKafka.description
    terminalreporter.write_line(f"Broker for the Kafka tests: {broker}")


@pytest.fixture(scope="session")
def apache_kafka(tmp_path_factory):
    """Shared by all tests. One that stops a broker starts its own."""
    require_apache_kafka()
    broker = ApacheKafka(tmp_path_factory.mktemp("kafka"), properties={"log.cleaner.backoff.ms": 500})
    broker.start()
    yield broker
    broker.kill()


@pytest.fixture(scope="session")
def kafka(request):
    if os.environ.get("CI") == "true" or not why_no_apache_kafka():
        yield request.getfixturevalue("apache_kafka")
        return
    with BuiltinCluster() as cluster, pytest.MonkeyPatch.context() as patch:
        patch.setenv(BUILTIN_CLUSTER_VARIABLE, "1")
        yield cluster


@pytest.fixture
def prefix():
    return f"test-{uuid.uuid4().hex[:10]}"
