import pytest

from app.upkeep import archive
from app.upkeep.archive import Entry, Place, Source, Surroundings, read_archive, write_archive
from topics.errors import UserError

SOURCE = Source(exported_ms=1, prefix="brsl", partitioner="murmur2")
PLACE = Place(partition=0, partitions=1, offsets={"t": 3}, topic_ids={})
WAITING = {"fuel": ([1, 2, 3], [0.1 + 0.2, None, 1e-300])}
ENTRIES = [Entry(Surroundings(model="m", unit="é/1", place=PLACE, waiting=WAITING), b"\0state")]


@pytest.fixture
def path(tmp_path):
    write_archive(tmp_path / "backup", SOURCE, ENTRIES)
    return tmp_path / "backup"


def test_it_is_read_back_and_any_damage_is_refused(path):
    assert read_archive(path) == (SOURCE, ENTRIES)
    sound = path.read_bytes()
    flips = [sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :] for at in range(len(sound))]
    for damaged in [*flips, *(sound[:at] for at in range(len(sound))), sound + b"\n"]:
        path.write_bytes(damaged)
        with pytest.raises(UserError, match="damaged"):
            read_archive(path)


def test_a_newer_format_is_refused(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + 1)
        write_archive(path, SOURCE, ENTRIES)
    with pytest.raises(UserError, match="Upgrade brsl"):
        read_archive(path)


def test_an_export_that_fails_leaves_the_earlier_file_and_nothing_else(path):
    def interrupted():
        yield from 2 * ENTRIES
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_archive(path, SOURCE, interrupted())
    assert read_archive(path) == (SOURCE, ENTRIES)
    assert list(path.parent.iterdir()) == [path]


def test_only_an_earlier_export_is_overwritten(tmp_path):
    plant = tmp_path / "plant.toml"
    plant.write_text("[models]")
    for wrong in (plant, tmp_path, tmp_path / "absent" / "backup"):
        with pytest.raises(UserError, match="Give another"):
            write_archive(wrong, SOURCE, ENTRIES)
    assert plant.read_text() == "[models]"
