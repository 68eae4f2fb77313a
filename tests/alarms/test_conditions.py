"""Conditions from their raise to their clear, with no Kafka."""

import pytest

from app.alarms.alertmanager import Alertmanager
from app.alarms.commit_metadata import MAX_HOLDUPS, MAX_REVIVED, CommitMetadata
from app.alarms.condition_ledger import ConditionLedger
from app.alarms.console import line_for
from app.alarms.courier import Courier, wall_clock_ms
from app.alarms.ledger import Ledger, short_hash
from app.alarms.webhook import Webhook
from app.plant import parse_plant
from tests.alarms.support import HOUR, MINUTE, NOW, PLANT, SECOND, change, condition, encoded
from tests.alarms.test_delivery import Rig, epoch_ms
from topics.errors import UserError

PAGE = '[alarms]\npage = "https://brsl.example.com/plant"\n'
MOVED = [{"term": "fuel", "baseline": 2.0, "now": 1.4}]


class ConditionRig(Rig):
    live_only = is_live = False

    def start(self, bookmark, offset):
        receiver = self.new_receiver().for_conditions("group")
        receiver.live_only = self.live_only
        clocks = (lambda: self.now, lambda: self.now / 1000)
        self.courier = Courier(receiver, self.settings, *clocks, is_live=lambda *_: self.is_live)
        self.courier.open(0, bookmark, offset, recalling=offset > 0)
        self.lane = self.courier.lanes[0]
        for record in self.log:
            self.courier.take(0, *record)
        self.wait(0)

    def wait(self, ms):
        self.courier.reach_end(0)
        super().wait(ms)


class LiveOnlyRig(ConditionRig):
    live_only = True


def notices(events, alarms=""):
    ledger = ConditionLedger(parse_plant(PLANT + alarms).alarms, 0, [], lambda *_: False)
    return [ledger.admit(encoded(event), event["ts"]) for event in events]


@pytest.mark.parametrize(
    ("rule", "severity"),
    [
        ('kinds = ["deviation"]\nseverity = "critical"', "critical"),
        ('kinds = ["stuck"]\nseverity = "critical"', "warning"),
        ('kinds = ["deviation"]\nseverity = "none"', None),
        ('severity = "critical"', "critical"),
        ('outputs = ["pressure"]\nseverity = "info"', "info"),
        ('units = ["unit-*"]\nseverity = "none"', None),
        # Rules that were written with only changes in mind.
        ('kinds = ["change"]\nseverity = "critical"', "warning"),
        ('outputs = ["nox"]\nseverity = "critical"', "warning"),
        ('outputs = ["pressure"]\nseverity = "none"', "warning"),
        ('severity = "none"', "warning"),
        ('min_size = 0.5\nseverity = "info"', "warning"),
        ('terms = ["fuel"]\nseverity = "info"', "warning"),
    ],
)
def test_only_a_rule_that_means_it_hides_a_condition(rule, severity):
    assert notices([condition(terms=MOVED)], f"[[alarms.rules]]\n{rule}")[0].severity == severity


def test_a_refinement_raises_nothing_whatever_the_rules():
    ledger = Ledger(parse_plant(PLANT + '[[alarms.rules]]\nkinds = ["initial"]').alarms, 0)
    assert ledger.admit(encoded(change(kind="initial", refined=True)), NOW) is None


def test_a_condition_is_one_alarm_that_may_grow_worse_and_repeats_do_not_revive_it():
    rule = '[[alarms.rules]]\nkinds = ["deviation"]\nterms = ["fuel"]\nseverity = "critical"'
    life = [condition(), condition(NOW + 1, "updated", terms=MOVED), condition(NOW + 2, "cleared")]
    *first, repeat, again = notices([*life, life[0], condition(NOW + 3)], rule)
    assert [(each.severity, each.position) for each in first] == [
        ("warning", 1),
        ("critical", 2),
        ("critical", 3),
    ]
    assert len({each.alarm_id for each in first}) == 1
    assert (repeat, again.position, again.alarm_id == first[0].alarm_id) == (None, 1, False)


def test_the_printed_words():
    raised, cleared = notices([condition(unit="a b&c"), condition(NOW + HOUR, "cleared", "a b&c")], PAGE)
    assert line_for(raised) == (
        f"2027-01-15T08:00:00Z  ALARM {raised.alarm_id} warning, deviation  a b&c: pressure is 0.42 bar "
        "below its baseline (model boiler, began 2027-01-15T07:59:00Z)  "
        "https://brsl.example.com/plant/#model=boiler&unit=a+b%26c&output=pressure"
    )
    assert line_for(cleared).startswith(f"2027-01-15T09:00:00Z  CLEAR {raised.alarm_id} warning")


@pytest.mark.parametrize("page", ["brsl:6066", "http://me:secret@host/", "http://host/#x", "http://host/%"])
def test_a_page_that_cannot_be_linked_to_is_refused(page):
    with pytest.raises(UserError, match="address of the plant page"):
        parse_plant(f'{PLANT}[alarms]\npage = "{page}"')


def test_a_webhook_gets_every_state_with_the_fields_of_a_change_too(hook):
    rig = ConditionRig(hook.url, alarms=PAGE)
    life = [condition(), condition(NOW, "updated"), condition(NOW + 2, "cleared")]
    rig.publish(life[0], b"rubbish", change())
    rig.restart()
    rig.publish(*life)
    assert [{name: body[name] for name in life[0]} for body in hook.accepted] == life
    assert all(set(change()) < set(body) and "unit=unit-1" in body["link"] for body in hook.accepted)
    assert len({headers["Idempotency-Key"] for *_, headers in hook.requests}) == 3


def test_a_webhook_can_leave_history_out_but_hears_the_late_end_of_what_it_was_told(hook):
    old = Ledger(parse_plant(PLANT).alarms, 0).admit(encoded(change()), NOW + 2 * HOUR)
    assert [Webhook(hook.url, live_only=only).wants(old) for only in (False, True)] == [True, False]
    rig = LiveOnlyRig(hook.url)
    rig.publish(condition(NOW - 3 * HOUR), condition(NOW - 2 * HOUR, "cleared"), condition())
    rig.wait(9 * HOUR)
    rig.publish(condition(NOW + 1, "cleared"))
    assert [(body["ts"], body["state"]) for body in hook.accepted] == [(NOW, "raised"), (NOW + 1, "cleared")]


def test_a_fault_from_a_backlog_is_raised_once_when_its_unit_is_live(hook):
    rig = LiveOnlyRig(hook.url)
    rig.publish(condition(NOW - 3 * HOUR), condition(NOW - 2 * HOUR, "updated"))
    rig.wait(MINUTE)
    assert hook.accepted == []
    rig.is_live = True
    rig.wait(MINUTE)
    rig.restart()
    rig.wait(MINUTE)
    assert [(body["state"], body["historical"]) for body in hook.accepted] == [("raised", False)]


def test_a_first_start_pages_for_what_still_stands_and_for_nothing_that_is_over(hook):
    rig = ConditionRig(hook.url, to_alertmanager=True)
    past = [condition(NOW - 9 * HOUR), condition(NOW - 8 * HOUR, "cleared"), condition(NOW - 7 * HOUR)]
    rig.log = [(offset, encoded(event), event["ts"]) for offset, event in enumerate(past)]
    rig.restart()
    assert {alert["annotations"]["event_id"] for alerts in hook.accepted for alert in alerts} == {
        past[2]["id"]
    }


def test_the_bookmark_still_fits_an_offsets_metadata():
    bookmark = CommitMetadata(since_ms=NOW, holdups=[(2**62, NOW)] * MAX_HOLDUPS)
    for number in range(2 * MAX_REVIVED):
        bookmark.note_revival(short_hash(str(number)))
    assert len(bookmark.model_dump_json()) < 4096


def test_the_watchdog_ends_soon_after_the_service(hook):
    manager = Alertmanager(hook.url, parse_plant(PLANT).alarms, "brsl", False, watchdog=True)
    for now in (NOW, NOW + SECOND, NOW + 30 * SECOND):
        manager.refresh([0, 1], now)
    sent = [(alert["labels"]["alertname"], epoch_ms(alert["endsAt"]) - NOW) for (alert,) in hook.accepted]
    assert sent == [("BrslWatchdog", 120 * SECOND), ("BrslWatchdog", 150 * SECOND)]


def test_real_alertmanager_fires_while_a_condition_stands_through_restarts_and_new_rules(alertmanager):
    alertmanager.start()
    now, unit = wall_clock_ms() - 10 * HOUR, 'Öfen "2" {{.}}\n<b>'
    rig = ConditionRig(alertmanager.url, to_alertmanager=True, alarms=PAGE, now=now)
    # By Alertmanager's clock, the service has said nothing for ten hours.
    rig.publish(condition(now, unit=unit), condition(now + 1, "updated", unit, summary="worse"))
    (alert,) = alertmanager.firing()
    assert (alert["labels"]["kind"], alert["labels"]["channel"]) == ("deviation", "pressure")
    assert alert["annotations"]["summary"].endswith("worse")
    assert alert["generatorURL"].startswith("https://brsl.example.com/plant/#model=boiler")

    alertmanager.stop()
    alertmanager.start()
    rig.restart()
    rig.wait(MINUTE)
    assert [each["labels"] for each in alertmanager.firing()] == [alert["labels"]]

    rig.settings = parse_plant(PLANT + '[[alarms.rules]]\nseverity = "critical"').alarms
    rig.restart()
    rig.wait(MINUTE)
    assert [each["labels"] for each in alertmanager.firing()] == [alert["labels"] | {"severity": "critical"}]

    rig.publish(condition(rig.now, "cleared", unit))
    assert alertmanager.firing() == []
    rig.restart()
    rig.wait(6 * MINUTE)
    assert (alertmanager.firing(), rig.courier.receiver.alerts) == ([], {0: {}})
