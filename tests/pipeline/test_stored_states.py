"""State stored by any release opens whole in this one."""

import re

import cramjam
import numpy as np
import orjson
import pytest

from app.pipeline import state
from brsl_engine.stored.container import Format, pack, unpack
from tests.pipeline.stored_states import CASES, STORED, WORKER_CASES, go_on

FILES = sorted(STORED.glob("*/*.state"))
each_file = pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")


NUMBER = re.compile(r"[-+=] [\d.]+(?:e-\d+)?")


def numbers_in(equation):
    return [float(each.replace(" ", "").lstrip("=")) for each in NUMBER.findall(equation)]


def known(cell):
    return {key: value for key, value in cell.items() if value is not None}


def test_every_case_is_stored():
    assert {path.stem for path in FILES} >= CASES.keys() | WORKER_CASES.keys()


@each_file
def test_a_stored_state_opens_with_its_equation_and_goes_on_without_recalibrating(path):
    """This holds for ever: never regenerate what it reads."""
    case = orjson.loads(path.with_suffix(".json").read_bytes())
    header, _, model = state.open_state(path.read_bytes())
    equation = str(model.equation()) if model.calibrated else None
    if "journal" in header:
        # Its last rows are learned again, by whatever the method is now, which may move a digit.
        assert NUMBER.sub("", equation) == NUMBER.sub("", case["equation"])
        assert numbers_in(equation) == pytest.approx(numbers_in(case["equation"]), abs=0.02)
    else:
        assert equation == case["equation"]
    partition = go_on(path)
    assert not partition.stats.recalibrations
    assert partition.dead_letters == []
    assert [record["status"] for record in partition.predictions] == case["later_statuses"]


@each_file
def test_a_stored_state_makes_the_same_next_predictions(path):
    """When the method changes on purpose: python -m tests.pipeline.stored_states --predictions."""
    expected = orjson.loads(path.with_suffix(".predictions").read_bytes())
    for record, outputs in zip(go_on(path).predictions, expected, strict=True):
        for name, cell in outputs.items():
            # Processors differ in their last digits.
            assert known(record["outputs"][name]) == pytest.approx(known(cell), rel=1e-6, abs=1e-9)


def test_migrations_run_in_order_from_the_stored_version():
    def rename(header, arrays):
        arrays["new"] = arrays.pop("old")

    def count(header, arrays):
        header["count"] = len(arrays["new"])

    third = Format("thing", (rename, count))
    for stored in (
        Format("thing").write({}, {"old": np.ones(2)}),
        Format("thing", (rename,)).write({}, {"new": np.ones(2)}),
        third.write({"count": 2}, {"new": np.ones(2)}),
    ):
        header, arrays = third.read(stored)
        assert (header, list(arrays)) == ({"count": 2}, ["new"])


def without_each_entry(data, kind):
    """The name of each entry, and the state less it. The unit holds the model, which holds the learner."""
    version, header, arrays = unpack(data, kind, 99)
    for name in [*header, *arrays]:
        parts = ({key: value for key, value in part.items() if key != name} for part in (header, arrays))
        yield name, pack(kind, version, *parts)
    for inner in arrays.keys() & {"model", "learner"}:
        for name, less in without_each_entry(arrays[inner].tobytes(), inner):
            yield name, pack(kind, version, header, arrays | {inner: np.frombuffer(less, np.uint8)})


def test_whatever_a_state_lacks_is_named():
    packed = bytes(cramjam.zstd.decompress((STORED / "format-1/delayed.state").read_bytes()))
    _, header, arrays = unpack(packed, "unit", 1)
    cases = list(without_each_entry(arrays["model"].tobytes(), "model"))
    assert len(cases) > 80
    for name, less in cases:
        unit = pack("unit", 1, header, arrays | {"model": np.frombuffer(less, np.uint8)})
        with pytest.raises(ValueError, match=f"lacks its '{name}'"):
            state.open_state(bytes(cramjam.zstd.compress(unit)))
