import pytest

from app.plant import load_plant, parse_plant
from tests.pipeline.driver import BOILER
from topics.errors import UserError
from topics.plant_tables import parse_duration_ms

MISTAKES = [
    ("", "no model"),
    ("[model.boiler]", "did you mean 'models'"),
    (BOILER + "forgeting = 0.9", "models.boiler: unknown key 'forgeting'; did you mean 'forgetting'"),
    (BOILER + "[channels.fuel]\nHold = '1m'", "did you mean 'hold'"),
    (BOILER.replace('period = "1s"', ""), "models.boiler.period is required"),
    (BOILER.replace('"1s"', "1"), "not a duration"),
    (BOILER.replace('"1s"', '"0s"'), "period"),
    (BOILER.replace('["steam"]', '"steam"'), "outputs must be a list"),
    (BOILER.replace('"air"', '"FI-102.PV"'), "`tag`"),
    (BOILER.replace('"air"', '"steam"'), "steam"),
    (BOILER.replace('"air"', '"fuel"'), "fuel"),
    (BOILER.replace("boiler", '"a/b"'), "no slash"),
    (BOILER.replace('"1s"', "\u201c1s\u201d"), "typographic quotes"),
    (BOILER + "degree = true", "whole number"),
    (BOILER + "forgetting = 1.5", "forgetting"),
    (BOILER + "forgetting = nan", "finite"),
    (BOILER + 'support = "all"', "'per-output' or 'shared'"),
    (BOILER + 'terms = ["feul*air"]', "feul"),
    (BOILER + "terms = [\"__import__('os')\"]", "__import__"),
    (BOILER + 'terms = ["steam"]', "steam"),
    (BOILER + "degree = 1000", "degree"),
    (BOILER + 'always = { steam = ["water"] }', "water"),
    (BOILER + 'signs = { water = { fuel = "+" } }', "water"),
    (BOILER + '[channels.steam]\ndelay = "300d"', "delay"),
    (BOILER + "[channels.fuel]\nrange = [4, 0]", "lowest, highest"),
    (BOILER + "[channels.fuel]\nscale = 0", "scale"),
    (BOILER + '[channels.fuel.gateway]\ntopic = "brsl.predictions"', "own topics"),
    (BOILER.replace('"steam"', '"d(air)"') + "input_lags = 1", "give d(air) away"),
]


@pytest.mark.parametrize(("text", "words"), MISTAKES, ids=[words for _, words in MISTAKES])
def test_a_mistake_is_named(text, words):
    with pytest.raises(UserError) as raised:
        parse_plant(text)
    assert words in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "plant.toml").write_text('[channels.air]\ntag = "Süd"' + BOILER, encoding, newline=newline)
    assert load_plant(tmp_path / "plant.toml").tags == {"fuel": "fuel", "air": "Süd", "steam": "steam"}


def test_an_unmarked_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "plant.toml").write_text('[channels.air]\ntag = "Süd"' + BOILER, "cp1252")
    with pytest.raises(UserError, match=r"line 2.*UTF-8"):
        load_plant(tmp_path / "plant.toml")


def test_a_channel_that_no_model_reads_is_pointed_out(capsys):
    parse_plant(BOILER + '[channels.feul]\nhold = "1m"')
    assert "[channels.feul]; did you mean 'fuel'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "ms"), [("250ms", 250), ("0.1s", 100), ("10 min", 600_000), ("1h30m", 5_400_000)]
)
def test_durations(text, ms):
    assert parse_duration_ms(text) == ms
