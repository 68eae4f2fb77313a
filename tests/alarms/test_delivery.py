"""Receivers and retries, with no Kafka and on a clock that the tests move."""

import socket
from datetime import datetime
from itertools import pairwise

import pytest

from app.alarms import endpoint
from app.alarms.alertmanager import Alertmanager
from app.alarms.commit_metadata import MAX_HOLDUPS, CommitMetadata
from app.alarms.courier import Courier, wall_clock_ms
from app.alarms.endpoint import Endpoint
from app.alarms.receiver import DeliveryError
from app.alarms.webhook import Webhook
from app.plant import parse_plant
from tests.alarms.support import HOUR, MINUTE, NOW, PLANT, SECOND, change, encoded
from tests.support.kafka import wait_until
from topics.errors import RunError, UserError

NOX_IS_CRITICAL = '[[alarms.rules]]\noutputs = ["nox"]\nseverity = "critical"\n[[alarms.rules]]'


class Rig:
    """A courier, and the partition that it reads."""

    def __init__(self, url, *, to_alertmanager=False, alarms="", now=NOW, send_historical=False):
        self.now, self.log = now, []
        self.settings = parse_plant(PLANT + alarms).alarms
        self.new_receiver = lambda: (
            Alertmanager(url, self.settings, "brsl", send_historical) if to_alertmanager else Webhook(url)
        )
        self.start(CommitMetadata(since_ms=now), 0)

    def start(self, bookmark, offset):
        self.courier = Courier(self.new_receiver(), self.settings, lambda: self.now, lambda: self.now / 1000)
        self.courier.open(0, bookmark, offset, recalling=offset > 0)
        self.lane = self.courier.lanes[0]
        for record in self.log:
            self.courier.take(0, *record)
            self.courier.work()

    def restart(self):
        self.start(
            CommitMetadata.read(self.lane.bookmark.model_dump_json(), self.now), self.lane.delivered_to
        )

    def publish(self, *events):
        for event in events:
            self.log.append((len(self.log), encoded(event), self.now))
            self.courier.take(0, *self.log[-1])
            self.courier.work()

    def wait(self, ms):
        self.now += ms
        self.courier.work()


def epoch_ms(text):
    return round(datetime.fromisoformat(text).timestamp() * 1000)


def test_a_webhook_gets_the_events_own_json(hook):
    event = change(unit='Öfen "2"\r\nX: y', field_of_a_later_release=[1])
    Rig(hook.url.replace("//", "//me:p%40ss@") + "/in box?sig=a%2Fb").publish(event)
    (body,), ((_, path, headers),) = hook.accepted, hook.requests
    additions = {
        "severity": "warning",
        "historical": False,
        "alarm_id": body["alarm_id"],
        "alarm_position": 1,
    }
    assert body == event | additions
    assert path == "/in%20box?sig=a%2Fb"
    assert (headers["Content-Type"], headers["Authorization"]) == ("application/json", "Basic bWU6cEBzcw==")
    assert headers["Idempotency-Key"].strip('"').isalnum()


def test_a_failing_receiver_is_retried_ever_more_slowly_and_nothing_is_passed_over(hook):
    hook.status, rig, attempts = 503, Rig(hook.url), []
    rig.publish(b"rubbish", change(), change(NOW + 1))
    while rig.now < NOW + 3 * MINUTE:
        attempts += [rig.now] * (len(hook.requests) - len(attempts))
        rig.wait(100)
    gaps = [later - earlier for earlier, later in pairwise(attempts)]
    assert gaps[0] <= 600
    assert all(later > 1.3 * earlier for earlier, later in pairwise(gaps[:6]))
    assert 24 * SECOND <= gaps[-1] <= 30.1 * SECOND
    assert rig.lane.delivered_to == 1

    hook.status = 200
    rig.wait(5 * HOUR)
    rig.wait(0)
    assert [(event["ts"], event["historical"]) for event in hook.accepted] == [(NOW, False), (NOW + 1, False)]
    assert rig.lane.delivered_to == 3


def test_retry_after_is_honoured(hook):
    hook.status, hook.extra_headers, rig = 429, {"Retry-After": "60"}, Rig(hook.url)
    rig.publish(change())
    rig.wait(59 * SECOND)
    assert len(hook.requests) == 1
    rig.wait(SECOND)
    assert len(hook.requests) == 2


def test_a_refused_event_does_not_hold_up_other_partitions(hook):
    hook.status, rig = 422, Rig(hook.url)
    rig.courier.open(1, CommitMetadata(since_ms=NOW), 0, recalling=False)
    rig.publish(change())
    rig.courier.take(1, 0, encoded(change(unit="unit-2")), NOW)
    hook.status = 200
    rig.wait(SECOND)
    assert [event["unit"] for event in hook.accepted] == ["unit-2"]


@pytest.mark.parametrize("status", [301, 302, 307, 400, 404, 500])
def test_only_success_is_delivery_and_no_secret_is_logged(hook, caplog, status):
    hook.status, hook.extra_headers = status, {"Location": "/secret-too"}
    rig = Rig(hook.url.replace("//", "//me:secret@") + "/secret?secret")
    rig.publish(change())
    assert (len(hook.requests), rig.lane.delivered_to) == (1, 0)
    assert f"HTTP {status}" in caplog.text
    assert "secret" not in caplog.text


def test_a_receiver_that_never_answers_times_out(monkeypatch):
    monkeypatch.setattr(endpoint, "TIMEOUT_S", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as mute, pytest.raises(DeliveryError, match="timed out"):
        Endpoint(f"http://127.0.0.1:{mute.getsockname()[1]}", "--webhook").post({})


@pytest.mark.parametrize(
    "url",
    [
        "",
        "secret:9093",
        "file:///secret",
        "http://",
        "http://me:secret/x@host",
        "http://secret host",
        "http://[secret",
    ],
)
def test_a_wrong_url_is_refused_without_being_shown(url):
    with pytest.raises(UserError, match="--webhook needs a URL") as refusal:
        Webhook(url)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize("path", ["/am", "/am/", "/am/api/v2/alerts"])
def test_alertmanagers_path_is_completed(hook, path):
    Rig(hook.url + path, to_alertmanager=True).publish(change())
    assert {path for _, path, _ in hook.requests} == {"/am/api/v2/alerts"}


def test_a_restart_keeps_repeats_out_and_alarms_together(hook):
    rig = Rig(hook.url)
    rig.publish(change())
    rig.restart()
    rig.publish(change(), change(output="nox"))
    first, second = hook.accepted
    assert (second["output"], second["alarm_id"], second["alarm_position"]) == ("nox", first["alarm_id"], 2)


def test_a_partition_that_starts_again_is_not_taken_for_delivered(hook):
    rig = Rig(hook.url)
    rig.publish(change(), change(NOW + 1), change(NOW + 2))
    rig.log.clear()
    rig.publish(change(NOW + 3), change(NOW + 2))
    assert ([event["ts"] - NOW for event in hook.accepted], rig.lane.delivered_to) == ([0, 1, 2, 3], 2)


@pytest.mark.parametrize("send_historical", [False, True])
def test_history_reaches_alertmanager_only_on_request(hook, send_historical):
    rig = Rig(hook.url, to_alertmanager=True, send_historical=send_historical)
    rig.publish(change(NOW - 2 * HOUR))
    sent = {(alert["labels"]["historical"], epoch_ms(alert["endsAt"])) for (alert,) in hook.accepted}
    assert sent == ({("true", NOW + HOUR)} if send_historical else set())
    assert rig.lane.delivered_to == 1


def test_an_alert_that_was_held_up_fires_in_full_across_a_restart_and_is_then_let_go(hook):
    hook.status, rig = 500, Rig(hook.url, to_alertmanager=True)
    rig.publish(change())
    hook.status = 200
    rig.wait(5 * HOUR)
    (alert,) = hook.accepted[0]
    assert (epoch_ms(alert["startsAt"]), epoch_ms(alert["endsAt"])) == (NOW + 5 * HOUR, NOW + 6 * HOUR)
    rig.wait(10 * MINUTE)
    hook.accepted.clear()
    rig.restart()
    for _ in range(2 * 3600):
        rig.wait(SECOND)
    # Every 30 seconds, for the 50 minutes that were left and 5 more as resolved.
    assert hook.accepted == [[alert]] * 110
    assert rig.courier.receiver.alerts == {0: {}}


def test_a_restart_does_not_revive_the_alert_that_a_worse_one_replaced(hook):
    rig = Rig(hook.url, to_alertmanager=True, alarms=NOX_IS_CRITICAL)
    rig.publish(change())
    rig.wait(MINUTE)
    rig.publish(change(output="nox"))
    before = hook.accepted[-1]
    hook.accepted.clear()
    rig.restart()
    assert hook.accepted == [before]


def test_real_alertmanager_holds_one_alert_an_upset_at_its_worst_severity(alertmanager):
    alertmanager.start()
    now, unit = wall_clock_ms() - MINUTE, 'Öfen "2" {{.}}\n<b>'
    rig = Rig(alertmanager.url, to_alertmanager=True, alarms=NOX_IS_CRITICAL, now=now)
    rig.publish(change(now, unit), change(now + 1, unit))
    (alert,) = alertmanager.firing()
    assert (alert["labels"]["unit"], alert["labels"]["severity"]) == (unit, "warning")
    rig.wait(SECOND)
    rig.publish(change(now + 2, unit, "nox"), change(now + 3, unit))
    (worse,) = alertmanager.firing()
    assert worse["labels"] == alert["labels"] | {"severity": "critical", "output": "nox"}
    assert len(worse["annotations"]["description"].splitlines()) == 4

    alertmanager.stop()
    alertmanager.start()
    assert alertmanager.firing() == []
    rig.wait(30 * SECOND)
    assert [each["labels"] for each in alertmanager.firing()] == [worse["labels"]]


def test_real_alertmanager_pages_once_and_resolves(alertmanager):
    alertmanager.start()
    alarms = '[alarms]\nresolve_after = "2s"\nresend_every = "100ms"'
    rig = Rig(alertmanager.url, to_alertmanager=True, alarms=alarms, now=wall_clock_ms())
    rig.publish(change(rig.now), change(rig.now, output="nox"))
    wait_until(lambda: rig.wait(wall_clock_ms() - rig.now) or "resolved" in alertmanager.pages())
    assert (alertmanager.pages(), alertmanager.firing()) == (["firing", "resolved"], [])


def test_the_bookmark_reads_its_first_format_and_fits_an_offsets_metadata():
    bookmark = CommitMetadata.read('{"version":1,"since_ms":5,"holdups":[[3,900]]}', NOW)
    assert (bookmark.since_ms, bookmark.delivered_ms(2, 10), bookmark.delivered_ms(4, 10)) == (5, 10, 900)
    for number in range(3 * MAX_HOLDUPS):
        bookmark.note_delivery(2**62 + number, 0, NOW + number * HOUR, MINUTE)
    assert len(bookmark.model_dump_json()) < 4096
    assert [CommitMetadata.read(text, NOW).since_ms for text in (None, "", "by hand")] == [NOW] * 3
    with pytest.raises(RunError, match="upgrade"):
        CommitMetadata.read('{"version":2}', NOW)
