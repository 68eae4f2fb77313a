"""A proposal as a commented plant file. Text from the files stays text."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence

from app.init.proposal import Channel, Proposal
from app.init.timing import duration_text
from producers.historian.counts import listed

WIDTH = 110
LONGEST_MEASURE, LONGEST_DESCRIPTION = 40, 200
MOST_NAMED = 200


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08X}" for letter in text)


def toml_string(text: str) -> str:
    return '"' + printable(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def comment(text: str) -> list[str]:
    return textwrap.wrap(
        printable(text),
        WIDTH,
        initial_indent="# ",
        subsequent_indent="#   ",
        break_on_hyphens=False,
        break_long_words=False,
    )


def number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def entry(key: str, value: str | float | list[str] | tuple[float, ...], reason: str = "") -> str:
    if isinstance(value, list):
        items = ", ".join(map(toml_string, value))
        rows = textwrap.wrap(items, WIDTH - 4, break_on_hyphens=False, break_long_words=False)
        text = f"[{items}]" if len(rows) < 2 else "[\n    " + "\n    ".join(rows) + ",\n]"
    elif isinstance(value, tuple):
        text = f"[{', '.join(map(number, value))}]"
    else:
        text = toml_string(value) if isinstance(value, str) else repr(value)
    line = f"{key} = {text}"
    beside = f"{line:24} # {printable(reason)}" if reason else line
    return beside if len(beside) <= WIDTH or not reason else "\n".join([*comment(f"{key}: {reason}."), line])


def channel_table(channel: Channel) -> Iterator[str]:
    yield f"[channels.{channel.name}]"
    for remark in channel.remarks:
        yield from comment(remark)
    yield entry("tag", channel.tag)
    if channel.description:
        yield entry("description", channel.description[:LONGEST_DESCRIPTION])
    if channel.measure:
        yield entry("measure", channel.measure[:LONGEST_MEASURE])
    if channel.scaling:
        yield entry("nominal", channel.scaling[0])
        yield entry("scale", channel.scaling[1])
    if channel.turn:
        yield entry("angle", channel.turn, "a full turn: it leaves by one end and comes back by the other")
    if channel.range:
        yield entry("range", channel.range[:2], channel.range.reason)
    if channel.hold:
        yield entry("hold", duration_text(channel.hold[0]), channel.hold[1])
    if channel.skips_rows:
        yield entry("grace", "1s", "many rows have no sample of it, so a worker should not wait long for one")


def model_table(proposal: Proposal) -> Iterator[str]:
    trials, excerpt = proposal.trials, proposal.trials.excerpt
    yield "[models.plant]"
    yield entry("period", duration_text(proposal.period[0]), proposal.period[1])
    if proposal.tolerance:
        yield entry("tolerance", duration_text(proposal.tolerance[0]), proposal.tolerance[1])
    yield "# Remove any input that is a result of an output, or is not known when a prediction is wanted."
    yield entry("inputs", list(excerpt.inputs))
    yield entry("outputs", list(excerpt.outputs))
    if len(trials.errors) > 1:
        yield f"# Dictionaries tried on the first {len(excerpt.steps):,} rows; a larger one must pay its way."
        yield "#   error  terms  made of"
        for design, error in trials.errors.items():
            chosen = "  <- chosen" * (design == trials.best)
            yield f"#   {error:5.2f}  {excerpt.size(design):5}  {design}{chosen}"
    else:
        yield "# The data is too short or too narrow to compare dictionaries, so this is the plainest."
    for key, value in excerpt.keys(trials.best).items():
        yield entry(key, value)
    yield entry("calibration", *proposal.calibration)
    yield entry("baseline", *proposal.baseline)
    if proposal.running:
        yield entry("running", *proposal.running)
    yield entry(
        "missing_inputs", "estimate", "one bad input widens the interval, and does not stop the model"
    )


def left_out(proposal: Proposal) -> Iterator[str]:
    by_reason = defaultdict(list)
    for tag, reason in proposal.left_out.items():
        by_reason[reason].append(tag)
    for reason, tags in by_reason.items():
        yield from comment(f"Left out: {listed(tags, MOST_NAMED)} ({reason}).")


def plant_file(proposal: Proposal, command: str, needs_flags: bool, notes: Sequence[str]) -> str:
    """`command` is the backtest to run next, and `notes` the account of the reading."""
    flags = " These files need the same flags in every backtest and replay." * needs_flags
    parts = [
        [f"# Written by brsl init.{flags} Next:", f"#   {printable(command)}"],
        [line for note in notes for line in comment(note)],
        [line for warning in proposal.warnings for line in comment(f"WARNING: {warning}")],
        list(left_out(proposal)),
        list(model_table(proposal)),
        [
            "# Terms see (value - nominal) / scale: here the median, and the spread without spikes.",
            "# An input's last value stands for as long as its hold.",
        ],
        *(list(channel_table(channel)) for channel in proposal.channels),
    ]
    return "\n\n".join("\n".join(part) for part in parts if part) + "\n"
