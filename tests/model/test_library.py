import doctest
from pathlib import Path

import pytest

import brsl_engine
from brsl_engine import model
from brsl_engine.terms import dictionary


def test_the_manuals_examples_run():
    failed, attempted = doctest.testfile(str(Path(__file__).parents[2] / "docs/library.md"), False)
    assert (failed, attempted > 20) == (0, True)


@pytest.mark.parametrize("module", [dictionary, model])
def test_the_docstrings_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert (failed, attempted > 0) == (0, True)


def test_every_exported_name_exists():
    assert [name for name in brsl_engine.__all__ if not hasattr(brsl_engine, name)] == []
    assert not hasattr(brsl_engine, "Modle")
