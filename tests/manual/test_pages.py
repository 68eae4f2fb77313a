"""The manual against itself, and against the commands and keys that exist."""

import argparse
import re

import pytest

from app.cli import COMMANDS, build_parser
from app.plant.alarm_rules import AlarmSettings, Rule
from app.plant.tables import ChannelSpec, ModelSpec
from tests.manual.pages import PAGES, ROOT, text_of

MANUAL = {page: page.read_text(encoding="utf-8") for page in PAGES}


def prose(page):
    return re.sub(r"```.*?```", "", MANUAL[page], flags=re.DOTALL)


def links(page):
    """Each as a file and an anchor."""
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        yield (page.parent / target).resolve() if target else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def flags_of(parser):
    for action in parser._actions:
        yield from action.option_strings
        if isinstance(action, argparse._SubParsersAction):
            for inner in action.choices.values():
                yield from flags_of(inner)


def test_every_link_leads_somewhere():
    broken = [
        f"{page.name}: {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_readme_leads_to_every_page():
    assert set(PAGES[1:]) - {target for target, _ in links(ROOT / "README.md")} == set()


@pytest.mark.parametrize("command", COMMANDS)
def test_a_commands_flags_are_those_that_the_manual_names(command):
    flags = set(flags_of(build_parser(command))) - {"-h", "--help", "--version"}
    whole = "\n".join(MANUAL.values())
    typed = " ".join(re.findall(rf"(?:^|`|\$ )brsl {command} ([^`#\n]*)", whole, re.MULTILINE))
    assert set(re.findall(r"--[a-z-]+", typed)) - flags == set()
    assert flags - set(re.findall(r"--[a-z-]+", whole)) == set()
    assert f"[`{command}`]" in text_of("commands.md")


@pytest.mark.parametrize(
    ("table", "page"),
    [
        (ModelSpec, "plant-file.md"),
        (ChannelSpec, "plant-file.md"),
        (AlarmSettings, "alarms.md"),
        (Rule, "alarms.md"),
    ],
)
def test_every_key_of_the_plant_file_is_described(table, page):
    keys = [field.alias or name for name, field in table.model_fields.items()]
    assert [key for key in keys if not re.search(rf"`{key}`|\b{key} = |\.{key}\]", text_of(page))] == []
