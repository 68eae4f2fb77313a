import pytest

from tests.upkeep.stand_in import StandIn


@pytest.fixture
def deploy(apache_kafka, tmp_path, prefix):
    """Makes a deployment under a prefix of its own."""
    made = []

    def make(partitions=1, **options):
        directory = tmp_path / str(len(made))
        directory.mkdir()
        made.append(StandIn(apache_kafka, directory, f"{prefix}-{len(made)}", partitions, **options))
        return made[-1]

    return make
