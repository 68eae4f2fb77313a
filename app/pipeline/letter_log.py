"""Name each kind of dead letter in the log, the first time that it comes."""

import logging

from topics.samples import BadRecord

# Each of these has a fuller line of its own, where it is found.
LOGGED_ELSEWHERE = ("wrong-partition", "damaged-state", "offsets-lost")
MOST_KINDS = 200
LONGEST_DETAIL = 600

log = logging.getLogger("brsl.dead_letters")


class LetterLog:
    """A kind is a reason on a channel. Past MOST_KINDS, only a new reason is one, and reasons are few."""

    def __init__(self) -> None:
        self._kinds: set[tuple[str, str | None]] = set()
        self._reasons: set[str] = set()

    def note(self, problem: BadRecord, unit: str | None, channel: str | None) -> None:
        reason, detail = problem.reason, problem.detail
        if (reason, channel) in self._kinds or reason in LOGGED_ELSEWHERE:
            return
        if len(self._kinds) >= MOST_KINDS and reason in self._reasons:
            return
        self._kinds.add((reason, channel))
        self._reasons.add(reason)
        if len(detail) > LONGEST_DETAIL:  # the fix is at its end
            detail = f"{detail[: LONGEST_DETAIL // 2]} ... {detail[-LONGEST_DETAIL // 2 :]}"
        log.warning(
            "dead letter %s, %s, %s: %s. More of this kind are not logged; `brsl status` counts them",
            reason,
            "no unit" if unit is None else f"unit {unit!r}",
            "no channel" if channel is None else f"channel {channel!r}",
            detail.removesuffix("."),
        )
