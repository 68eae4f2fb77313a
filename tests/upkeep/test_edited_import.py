"""An export that is imported under an edited plant file."""

import pytest

from app.plant import load_plant
from tests.upkeep.stand_in import MODEL, ROWS

pytestmark = pytest.mark.slow

EDITED = MODEL.replace('"fuel", "air"', '"air", "fuel"') + "degree = 2\n"


def test_it_takes_the_edit_as_a_restarted_worker_does(deploy, tmp_path):
    moved, stayed = deploy(model=EDITED), deploy()
    stayed.send(0, 300)
    stayed.work()
    assert stayed.brsl("state export", tmp_path / "backup") == 0
    assert moved.brsl("state import", tmp_path / "backup") == 0
    stayed.file.write_text(stayed.file.read_text().replace(MODEL, EDITED))
    stayed.plant = load_plant(stayed.file)
    for each in (moved, stayed):
        each.send(300, ROWS)
        each.work()
    predictions = moved.published("predictions", "unit-1")
    assert [each["status"] for each in predictions] == ["ok"] * (ROWS - 300)
    assert predictions == stayed.published("predictions", "unit-1")[300:]
    news = moved.published("conditions", "unit-1")
    assert (news, news[-1]["state"]) == (stayed.published("conditions", "unit-1"), "cleared")
