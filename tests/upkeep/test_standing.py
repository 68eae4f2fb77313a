"""After an import, a subscriber that drops repeats must see just the conditions that stand."""

import pytest

from app.upkeep.standing import ConditionHistory

EXPORTED_TS = 5000


def news(ts, state):
    fields = {"model": "m", "unit": "u", "kind": "stuck", "channel": "c"}
    return {"id": f"m/u/{ts}/stuck/c", "ts": ts, "state": state, **fields}


EARLY, UPDATE, ENDED, LATE = (
    news(1000, "raised"),
    news(2000, "updated"),
    news(6000, "cleared"),
    news(8000, "raised"),
)


def removed(*records):
    return [*records, *ConditionHistory(records).clears("remove", 9000, "gone")]


@pytest.mark.parametrize(
    ("topic", "exported", "repeated", "stands"),
    [
        ([], [EARLY, UPDATE], None, True),
        ([EARLY], [EARLY], None, True),
        ([LATE], [], None, False),
        ([EARLY, ENDED], [EARLY], None, True),
        (removed(EARLY), [EARLY], None, True),
        ([EARLY, ENDED], [EARLY], [ENDED], False),
        ([LATE], [], [LATE], True),
        (removed(EARLY), [EARLY], [], True),
        (removed(LATE), [], [LATE], True),
        (removed(EARLY, ENDED, LATE), [EARLY], [ENDED, LATE], True),
    ],
)
def test_what_stands_after_an_import(topic, exported, repeated, stands):
    """`repeated` is what a worker then sends again, if it reads the same topics."""
    made = ConditionHistory(topic).to_match(exported, EXPORTED_TS, retraced=repeated is not None)
    after = ConditionHistory([*topic, *made, *(repeated or ())])
    assert bool(after.standing) == stands
    assert all([each["state"] for each in episode].count("raised") == 1 for episode in after.episodes)


def test_an_export_holds_the_news_that_its_state_knows_of():
    assert ConditionHistory([EARLY, UPDATE, EARLY, ENDED]).told_until(UPDATE) == [EARLY, UPDATE]
    assert ConditionHistory().told_until(UPDATE) == [UPDATE | {"state": "raised"}]
