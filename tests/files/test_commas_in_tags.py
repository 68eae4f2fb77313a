"""`init` cannot know which commas of --outputs belong to a name until it has seen the file."""

import pytest

from app.init.tags import possible_tags
from producers.historian import survey_history
from tests.files.exports import long, options, wide, write


def tags_seen(path, typed):
    with survey_history([path], possible_tags([typed]), options()) as history:
        return list(history.catalog.seen)


@pytest.mark.parametrize("typed", ["Main Meter, KW", "main meter, kw,Mast, °F", "d(Main Meter, KW)", "kW"])
def test_a_part_of_a_name_does_not_make_the_row_of_units_the_header(tmp_path, typed):
    names = ["Mast, °F", "Sub Meter, KW", "Main Meter, KW"]
    header, *body = wide(header=["Time", *(f'"{name}"' for name in names)])
    assert tags_seen(write(tmp_path, [header, ",°F,kW,kW", *body]), typed) == names


@pytest.mark.parametrize("ending", ["Value", "Quality", "Time"])
def test_a_part_of_a_name_is_not_taken_for_a_heading(tmp_path, ending):
    lines = long("Tag,Time,Value,Quality", '"Pump {i}, ' + ending + '",{ms},{v},Good')
    assert tags_seen(write(tmp_path, lines), f"Pump 0, {ending}") == [f"Pump {i}, {ending}" for i in range(3)]
