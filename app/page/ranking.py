"""Order the plant's units, those that need attention first."""

from app.page.board import MAX_UNITS, Board
from app.page.episodes import alarm_list
from app.page.kinds import CHANGED, SHUT_DOWN
from app.page.pulse import Pulse
from app.page.status_views import is_damaged, letter_list, status_view
from app.page.views import URGENCY, Concern, Json, count_conditions, kinds, natural_order, rank
from app.plant.alarm_rules import SILENT_UNIT
from app.plant.silence import in_words
from app.status.model_status import DAMAGED, repair_of
from topics.keys import partition_of

REPLAY_OVER_MS = 30_000


class Ranking:
    """The board at one moment."""

    def __init__(self, board: Board) -> None:
        self._board, self._loading = board, board.loading
        pulses = [pulse for pulse in board.pulses.values() if pulse.ts is not None]
        self._newest = max(pulses, key=lambda pulse: pulse.published_ms, default=None)
        self._newest_ts = dict.fromkeys(board.shapes, -(2**63))
        for pulse in pulses:
            self._newest_ts[pulse.shape.name] = max(self._newest_ts[pulse.shape.name], pulse.ts or 0)
        self._partitions = sum(topic == board.predictions for topic, _ in board.backlogs)
        self._letters = board.letters_by_unit()
        self._letter_list = letter_list(self._letters, {each.unit: each.shape.name for each in pulses})
        self._units = sorted(((pulse, self.conditions(pulse)) for pulse in pulses), key=place)
        self._counts = count_conditions((conditions, pulse.watch) for pulse, conditions in self._units)
        self._attention = sum(any(each.kind != SHUT_DOWN for each in found) for _, found in self._units)
        silences = [
            silence_view(pulse, each)
            for pulse, found in self._units
            for each in found
            if each.kind == DAMAGED or (each.kind == SILENT_UNIT and not pulse.replayed)
        ]
        self._alarms = alarm_list(
            ((each.shape.name, each.unit, each.log.episodes) for each in pulses), silences
        )

    def conditions(self, pulse: Pulse) -> list[Concern]:
        if is_damaged(pulse, self._letters.get(pulse.unit, [])):
            return [Concern(DAMAGED, repair_of(pulse.progress)), *pulse.conditions()]
        if not self._is_silent(pulse):
            return pulse.conditions()
        silent_ms = self._behind_ms(pulse) if pulse.replayed else self._board.checked_ms - pulse.published_ms
        silence = Concern(SILENT_UNIT, f"no row for {in_words(silent_ms)}")
        return sorted([silence, *pulse.conditions()], key=lambda condition: rank([condition]))

    def _behind_ms(self, pulse: Pulse) -> int:
        return self._newest_ts[pulse.shape.name] - (pulse.ts or 0)

    def _is_silent(self, pulse: Pulse) -> bool:
        board, limit_ms, now_ms = self._board, pulse.shape.silence_ms, self._board.checked_ms
        if now_ms - pulse.published_ms <= limit_ms or self._newest is None or pulse.off:
            return False
        if pulse.replayed:
            # A replay ends, and not for all units at once: only one left behind by the others is silent.
            now_ms = self._newest.published_ms
            if self._behind_ms(pulse) <= limit_ms:
                return False
        known = pulse.newest.get(board.predictions)
        partition = known[0] if known else partition_of(pulse.unit.encode(), self._partitions or 1)
        backlog = board.backlogs.get((board.predictions, partition))
        if backlog is None:
            return False
        if not backlog.unbroken_since_ms and pulse.replayed and now_ms + REPLAY_OVER_MS < board.checked_ms:
            # The replay is over and all of it was read, so this unit's data ends early.
            return True
        # The unit may have spoken among records that were passed over.
        return now_ms - max(pulse.published_ms, backlog.unbroken_since_ms) > limit_ms

    def row(self, pulse: Pulse, conditions: list[Concern]) -> Json:
        return {
            "model": pulse.shape.name,
            "unit": pulse.unit,
            "conditions": [condition._asdict() for condition in conditions],
            "watch": pulse.watch._asdict(),
            "coverage": pulse.coverage(),
            "misses": pulse.misses(),
            "ts": pulse.ts,
        }

    def status_of(self, pulse: Pulse) -> Json:
        return status_view(pulse, self._letters.get(pulse.unit, []), self._board.checked_ms)

    def overview(self, search: str, condition: str, start: int, count: int) -> Json:
        words, matched = search.lower().split(), self._units
        if condition:
            matched = [each for each in matched if condition in kinds(each[1], each[0].watch)]
        for word in words:
            matched = [each for each in matched if word in f"{each[0].unit} {each[0].shape.name}".lower()]
        changes = self._board.latest_changes
        return {
            "total": len(self._units),
            "matched": len(matched),
            "counts": self._counts,
            "units": [self.row(*each) for each in matched[start : start + count]],
            "alarms": self._alarms,
            "letters": self._letter_list,
            "changes": [changes[key] for key in sorted(changes, reverse=True)],
        }

    def status(self) -> Json:
        board, newest, notices = self._board, self._newest, []
        if board.overflowed:
            notices.append(f"The plant has more units than the {MAX_UNITS:,} that this page can hold.")
        if board.unreadable:
            notices.append("Some records on the output topics are not brsl's, and are left out.")
        quiet = newest is not None and board.checked_ms - newest.published_ms > newest.shape.silence_ms
        return {
            "loading": self._loading,
            "replayed": newest is not None and newest.replayed,
            "quiet_since_ms": newest.published_ms if newest and quiet else None,
            "attention": self._attention,
            "models": len(board.shapes),
            "notices": notices,
            "letters_problem": board.letters_problem,
        }


def silence_view(pulse: Pulse, silence: Concern) -> Json:
    names = {"model": pulse.shape.name, "unit": pulse.unit, "kind": silence.kind, "channel": ""}
    return names | {"summary": silence.text, "ts": pulse.ts, "cleared_ts": None}


def place(unit: tuple[Pulse, list[Concern]]) -> tuple[object, ...]:
    pulse, urgency = unit[0], rank(unit[1])
    return (
        urgency,
        -(pulse.change_ts or 0) if urgency == URGENCY.index(CHANGED) else 0,
        natural_order(pulse.unit),
        pulse.shape.name,
    )
