"""Changelog records that name the states whose baseline is yet to be fitted.

A state is opened when its unit's next record comes. These hold rows that may raise an alarm, so their
next owner must open them even if no record ever comes.
"""

from collections.abc import Iterable

from brsl_engine import Monitor

REMINDER_KEY = b"/unfitted/"


class Reminders:
    def __init__(self, stored_keys: Iterable[bytes]) -> None:
        self._stored = {key for key in stored_keys if key.startswith(REMINDER_KEY)}
        self.unheeded = sorted(key.removeprefix(REMINDER_KEY) for key in self._stored)
        """The keys of the states that are still to be opened."""

    def changes_for(self, key: bytes, monitor: Monitor | None) -> dict[bytes, bytes | None]:
        """What to write with the state of this key."""
        reminder, is_wanted = REMINDER_KEY + key, bool(monitor and monitor.behind)
        if is_wanted == (reminder in self._stored):
            return {}
        self._stored ^= {reminder}
        return {reminder: b"1" if is_wanted else None}
