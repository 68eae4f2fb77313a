"""Tags that say On and Off in place of 1 and 0.

The words are fixed, so that every file gives a state the same number. In a tag of measured numbers the same
words are status text, so they count only once the whole tag is known.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from producers.historian.counts import listed
from producers.historian.sheet import Floats, Ints
from producers.historian.store import FAULTS, Samples
from producers.historian.words import folded

# Each pair holds the words for 1, and those for 0.
PAIRS = (
    (
        "on, running, run, runs, started, start, active, enabled, enable, energized, energised, "
        "operating, working, in service, in operation, ein, an, aktiv, läuft, betrieb, in betrieb, "
        "marche, actif, marcha, encendido, activo, acceso, marcia, attivo, ligado, aan, på, вкл, "
        "включен, работа, 运行, 開始, 運転, オン",
        "off, stopped, stop, not running, inactive, disabled, disable, de-energized, de-energised, "
        "deenergized, idle, standby, out of service, aus, inaktiv, stopp, steht, arrêt, arret, "
        "inactif, paro, parado, apagado, inactivo, spento, fermo, inattivo, desligado, uit, av, выкл,"
        " выключен, останов, 停止, オフ",
    ),
    (
        "open, opened, auf, offen, geöffnet, ouvert, ouverte, abierto, abierta, aperto, aperta, "
        "aberto, aberta, открыт, 开, 開",
        "closed, close, shut, zu, geschlossen, fermé, fermée, cerrado, cerrada, chiuso, chiusa, "
        "fechado, fechada, dicht, gesloten, закрыт, 关, 閉",
    ),
    ("yes, y, ja, oui, sí, si, sì, sim, да, 是", "no, n, nein, non, não, nee, нет, 否"),
    ("auto, automatic, automatik, 自动", "manual, man, hand, manuel, manuell, 手动"),
    ("remote, fern", "local, ort"),
    ("day", "night"),
    ("occupied", "unoccupied, vacant"),
    ("loaded, load", "unloaded, unload"),
    ("forward, fwd", "reverse, rev"),
    ("heating, heat", "cooling, cool"),
    ("present, detected", "absent, not detected"),
    ("engaged", "disengaged"),
    ("locked", "unlocked"),
    ("wet", "dry"),
    ("full", "empty"),
    ("set", "reset"),
)
# A tag that says only one of these from end to end may be a dead sensor.
STATUS_PAIRS = (
    ("high, hi", "low, lo"),
    ("online, connected, up", "offline, disconnected, down"),
    ("alarm, fault, trip, tripped, störung", "normal, ok, healthy, clear, no alarm, no fault"),
)
MEANINGS = {
    word: (pair, value)
    for pair, sides in enumerate(PAIRS + STATUS_PAIRS)
    for value, words in zip((1, 0), sides, strict=True)
    for word in words.split(", ")
}
TEXT = FAULTS.index("text")


def state_of(text: str) -> float:
    """NaN for any other text."""
    return MEANINGS.get(folded(text), (0, np.nan))[1]


def are_states(cells: Sequence[str]) -> bool:
    states = sum(folded(cell) in MEANINGS or folded(cell) in ("true", "false") for cell in cells)
    return 2 * states > len(cells)


class States:
    """Until `settle`, such a sample is stored as text, but with its number in place of NaN."""

    def __init__(self) -> None:
        self._words: dict[int, Counter[str]] = defaultdict(Counter)  # by series
        self._accepted = np.zeros(0, bool)
        self._meanings: dict[str, set[str]] = {}  # a note's wording -> channels

    def read(self, texts: list[str], index: Ints, series: Ints) -> Floats:
        """The numbers of some text cells, which are given as indices among `texts`."""
        values: Floats = np.array([state_of(text) for text in texts], np.float64)[index]
        pairs, counts = np.unique((series * len(texts) + index)[~np.isnan(values)], return_counts=True)
        for pair, count in zip(pairs.tolist(), counts.tolist(), strict=True):
            self._words[pair // len(texts)][texts[pair % len(texts)]] += count
        return values

    def settle(self, windows: Iterable[Samples], channels: list[str], is_survey: bool) -> Counter[str]:
        """Decide for each channel, given by series. Returns the words that stay text."""
        words, refused = defaultdict[str, Counter[str]](Counter), Counter[str]()
        for series, tally in self._words.items():
            words[channels[series]] += tally
        measured, accepted = Counter[str](), set[str]()
        for window in windows if words else ():
            values = window["value"]
            counts = np.bincount(window["series"][~np.isnan(values) & (values != 0) & (values != 1)])
            for series in np.flatnonzero(counts).tolist():
                measured[channels[series]] += int(counts[series])
        for channel, tally in words.items():
            if has_two_states(tally, measured[channel], is_survey):
                accepted.add(channel)
                sides = ([word for word in sorted(tally) if state_of(word) == value] for value in (1, 0))
                said = [f"{listed(side)} as {state_of(side[0])}" for side in sides if side]
                self._meanings.setdefault(" and ".join(said), set()).add(channel)
            else:
                refused += tally
        self._accepted = np.array([channel in accepted for channel in channels], bool)
        return refused

    def apply(self, window: Samples) -> Samples:
        if self._words:
            rows = np.flatnonzero((window["fault"] == TEXT) & ~np.isnan(window["value"]))
            is_state = self._accepted[window["series"][rows]]
            window["fault"][rows[is_state]] = 0
            window["value"][rows[~is_state]] = np.nan
        return window

    def notes(self) -> Iterator[str]:
        for said, channels in self._meanings.items():
            yield f"read {said} in {listed(sorted(channels))}"


def has_two_states(words: Counter[str], measured: int, is_survey: bool) -> bool:
    """`measured` counts the tag's numbers other than 0 and 1."""
    meanings = {MEANINGS[folded(word)] for word in words}
    if len({value for _, value in meanings}) < len(meanings):
        return False  # as Off, Low and High
    if len(meanings) == 2:
        return 20 * measured < words.total()
    # One word shows no tag to have states, but a tag that a plant file reads may keep one for a whole file.
    return not measured and not is_survey and min(meanings)[0] < len(PAIRS)
