"""Work out a model that fits the data, with the reason for each choice."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.init.excerpt import Excerpt
from app.init.inputs import fault_of, leaking, needless
from app.init.interpolation import looks_interpolated
from app.init.leaks import frozen_rows
from app.init.lengths import choose_baseline, choose_calibration
from app.init.profiles import Profile, profile_tags
from app.init.ranges import Range, full_turn, range_without_codes, with_hard_limits, within
from app.init.sampling import EXCERPT_SAMPLES, SampledRows, Slices, aligned, earlier, first_samples, overview
from app.init.stops import RunningChoice, find_running, possible_stops
from app.init.tags import Tags, channel_names
from app.init.timing import choose_hold, choose_period, choose_tolerance, duration_text, skips_rows, usual_gap
from app.init.trials import Trials
from brsl_engine import Settings
from brsl_engine.settings import FEWEST_ROWS
from producers.historian import History
from producers.historian.counts import quoted
from producers.historian.sheet import Floats, Ints
from topics.errors import UserError

LONGEST_LAG = 4


@dataclass
class Channel:
    name: str
    tag: str
    measure: str
    description: str
    scaling: tuple[float, float] | None  # nominal and scale; an angle has none
    turn: float | None
    range: Range | None
    hold: tuple[int, str] | None  # with its reason
    skips_rows: bool
    remarks: list[str]


@dataclass
class Proposal:
    """Each pair is a value and the reason for it."""

    channels: list[Channel]
    period: tuple[int, str]
    tolerance: tuple[int, str] | None
    running: tuple[str, str] | None
    calibration: tuple[int, str]
    baseline: tuple[int, str]
    trials: Trials
    left_out: dict[str, str]  # tag -> why
    warnings: list[str]


class Planner:
    def __init__(self, history: History, outputs: Sequence[str], inputs: Sequence[str] | None) -> None:
        self.history, self.tags = history, Tags(history, [*outputs, *(inputs or ())])
        self.outputs = self.tags.resolve(outputs, "--outputs")
        self.output_tags = list(dict.fromkeys(tag for tag, _ in self.outputs))
        self.profiles = profile_tags(self.tags.slices())
        self.ranges = {
            tag: found
            for tag, profile in self.profiles.items()
            if profile.numbers and (found := range_without_codes(profile))
        }
        if self.ranges:
            self.profiles = profile_tags(within(self.tags.slices(), self.ranges))
        self.left_out: dict[str, str] = {}
        self.warnings: list[str] = []
        self.remarks: dict[str, list[str]] = defaultdict(list)
        self.units = self._units_with_outputs()
        self.inputs_are_given = inputs is not None
        self.inputs = self._given_inputs(inputs) if inputs else self._usable_inputs()
        self.period = self._period()
        scans = first_samples(self.tags.slices(), self.units[0], self.used).values()
        self.tolerance = choose_tolerance((ts for ts, _ in scans), self.period[0])
        self.holds = {t: choose_hold(self.profiles[t], self.period[0], history.last_ts) for t in self.inputs}

    @property
    def used(self) -> list[str]:
        return [*self.inputs, *self.output_tags]

    def propose(self) -> Proposal:
        period, first_output = self.period[0], self.profiles[self.output_tags[0]]
        whole = overview(self._slices(), self.units, first_output, period, self._reach())
        self._leave_out_leaks(whole)
        turns = {
            tag: turn
            for tag in self.used
            if (
                turn := full_turn(
                    self.profiles[tag], whole.columns[tag], whole.follows, self.tags.measure(tag)
                )
            )
        }
        running = find_running(
            whole, *([tag for tag in tags if tag not in turns] for tags in (self.inputs, self.output_tags))
        )
        if running and running.by_output and any(is_rate for _, is_rate in self.outputs):
            running = None  # a rule cannot read a rate's channel
        at_work = self._profiles_at_work(running)

        samples = first_samples(self._slices(running), self.units[0], self.output_tags)
        lagged = [tag for tag in self.output_tags if self._may_lag(tag, *samples[tag], period)]
        first = self._first_rows(samples)
        if not self.inputs_are_given:
            needed = [sign.tag for sign in running.signs] if running else []
            self._leave_out(needless(first.columns, self.inputs, self.output_tags, needed))
        if not self.inputs and not lagged:
            why = "; ".join(f"{quoted(tag)}: {reason}" for tag, reason in list(self.left_out.items())[:5])
            raise UserError(
                f"no tag can be an input ({why or 'there is no other'}). Add a file with the inputs."
            )

        names = channel_names(self.used)
        if not running:
            for rule in possible_stops(whole, [tag for tag in self.inputs if tag not in turns]):
                self.remarks[rule.signs[0].tag].append(
                    f"At rest on {max(rule.stopped_share, 0.01):.0%} of rows. If the plant is stopped then, "
                    f'give the model running = "{rule.text(names)}".'
                )
        channels = [self._channel(tag, names[tag], at_work[tag], turns.get(tag), whole) for tag in self.used]
        calibration, baseline = self._lengths(first, samples, at_work)
        excerpt = self._excerpt(first, channels, lagged, running)
        return Proposal(
            channels,
            self.period,
            self.tolerance,
            (running.text(names), running.reason) if running else None,
            calibration,
            baseline,
            Trials(excerpt, Settings(calibration=calibration[0])),
            self.left_out,
            self.warnings,
        )

    def _slices(self, running: RunningChoice | None = None) -> Slices:
        """The samples as the proposed model would see them."""
        slices: Slices = within(self.tags.slices(), self.ranges)
        if self.tolerance:
            slices = earlier(slices, self.tolerance[0])
        return running.only(slices) if running else slices

    def _reach(self) -> dict[str, int]:
        return {tag: self.holds[tag][0] if tag in self.holds else self.period[0] for tag in self.used}

    def _period(self) -> tuple[int, str]:
        period = choose_period(
            *([self.profiles[t] for t in tags] for tags in (self.output_tags, self.inputs))
        )
        if period is None:
            raise UserError(
                "the files hold only one time for each tag, so they show no period. Export more rows."
            )
        return period

    def _units_with_outputs(self) -> list[str]:
        """The unit with the most values comes first. Those with hardly any do not shape the model."""
        for tag in self.output_tags:
            if tag in self.history.unusable or not self.profiles[tag].numbers:
                why = self.history.unusable.get(tag, "it holds no numbers of good quality")
                raise UserError(
                    f"{quoted(tag)} cannot be an output: {why}. Choose another, or export it again."
                )
            if self.profiles[tag].is_constant:
                self.warnings.append(f"the output {quoted(tag)} never changes, so there is nothing to learn")
        counts = Counter(self.profiles[self.output_tags[0]].numbers)
        for tag in self.output_tags[1:]:
            counts &= self.profiles[tag].numbers
        if not counts:
            raise UserError(
                "no unit has values for all of --outputs. Run init for each unit's outputs in turn."
            )
        return [unit for unit, count in counts.most_common() if 20 * count >= max(counts.values())]

    def _given_inputs(self, typed: Sequence[str]) -> list[str]:
        inputs = []
        for tag, is_rate in self.tags.resolve(typed, "--inputs"):
            if (
                is_rate
                or tag in self.output_tags
                or tag in self.history.unusable
                or not self.profiles[tag].numbers
            ):
                why = self.history.unusable.get(
                    tag, "an input is a tag with numbers, and is not an output or a rate"
                )
                raise UserError(f"{quoted(tag)} cannot be an input: {why}. Remove it from --inputs.")
            inputs.append(tag)
        return inputs

    def _usable_inputs(self) -> list[str]:
        others, output = (
            [t for t in self.tags.all if t not in self.output_tags],
            self.profiles[self.output_tags[0]],
        )
        for tag in others:
            if why := self.history.unusable.get(tag) or fault_of(self.profiles[tag], output, self.units):
                self.left_out[tag] = why
        return [tag for tag in others if tag not in self.left_out]

    def _leave_out(self, reasons: dict[str, str]) -> None:
        self.left_out |= reasons
        self.inputs = [tag for tag in self.inputs if tag not in reasons]

    def _leave_out_leaks(self, whole: SampledRows) -> None:
        levels = [tag for tag, is_rate in self.outputs if not is_rate]
        leaks = leaking(whole.columns, self.inputs, levels)
        if self.inputs_are_given or len(leaks) == len(self.inputs):
            self.warnings += [f"the input {quoted(tag)} is {why}" for tag, why in leaks.items()]
        else:
            self._leave_out(leaks)

    def _profiles_at_work(self, running: RunningChoice | None) -> dict[str, Profile]:
        """Stops must not set a channel's scale, nor count as rows to learn from."""
        if not running:
            return self.profiles
        at_work = profile_tags(self._slices(running))
        # A unit that never ran in these files has nothing to show.
        self.units.sort(key=lambda unit: -min(at_work[tag].numbers[unit] for tag in self.output_tags))
        return {tag: self.profiles[tag] if at_work[tag].is_constant else at_work[tag] for tag in self.used}

    def _may_lag(self, tag: str, ts: Ints, values: Floats, period: int) -> bool:
        gap = usual_gap(self.profiles[tag])
        if looks_interpolated(ts, values):
            self.warnings.append(
                f"{quoted(tag)} looks interpolated: it runs in straight lines between a few real samples. "
                "Each point on a line already holds the next sample, so its lags would leak the future and "
                "flatter a backtest. They are left out. Export its recorded (raw) values instead."
            )
            return False
        if gap is None or gap > 1.5 * period:
            every = f"about every {duration_text(gap)}" if gap else "once"
            self.remarks[tag].append(
                f'Measured {every}, so its lags are left out. If results come late, add delay = "45m" or so.'
            )
            return False
        if len(values) > 30 and 0.6 < (np.diff(values) == 0).mean() < 1:
            self.remarks[tag].append(
                "It mostly repeats its last value. If the historian filled in between an analyser's results, "
                "export the recorded (raw) values instead."
            )
        return True

    def _first_rows(self, samples: dict[str, tuple[Ints, Floats]]) -> SampledRows:
        """The rows of these samples of the outputs, and those that their lags read."""
        period = self.period[0]
        start = self.history.first_ts // period
        measured = np.unique(np.concatenate([-(-ts // period) for ts, _ in samples.values()]))
        steps = np.unique(measured[:, None] - np.arange(LONGEST_LAG + 1))
        steps = np.append(steps[steps >= start], [start] * (not len(steps))).astype(np.int64)
        return aligned(self._slices(), self.units[:1], steps[: 2 * EXCERPT_SAMPLES], period, self._reach())

    def _channel(
        self, tag: str, name: str, at_work: Profile, turn: float | None, whole: SampledRows
    ) -> Channel:
        limits = self.ranges.get(tag)
        if limits:
            self.warnings.append(f"the range of {quoted(tag)} {limits.reason}")
        if tag in self.output_tags and not turn:
            limits = with_hard_limits(limits, self.profiles[tag], whole.columns[tag])
        hold = self.holds.get(tag)
        is_rare = hold is not None and skips_rows(self.profiles[tag], hold[0], self.period[0])
        return Channel(
            name,
            tag,
            self.tags.measure(tag),
            self.tags.description(tag),
            None if turn else at_work.scaling,
            turn,
            limits,
            hold,
            is_rare,
            self.remarks[tag],
        )

    def _lengths(
        self, first: SampledRows, samples: dict[str, tuple[Ints, Floats]], at_work: dict[str, Profile]
    ) -> tuple[tuple[int, str], tuple[int, str]]:
        """The calibration and the baseline, to suit a short unit and its rarest output."""
        has_inputs = np.isfinite([first.columns[tag] for tag in self.inputs]).all(axis=0)
        complete, rows, freezes, widest = [], [], [], 1.0
        for tag, (ts, values) in samples.items():
            count = np.quantile([n for unit in self.units if (n := at_work[tag].numbers[unit])] or [0], 0.25)
            measured = np.isin(first.steps, -(-ts // self.period[0]))
            complete.append(int(count * (measured & has_inputs).sum() / max(1, measured.sum())))
            spacing = max(1, (usual_gap(self.profiles[tag]) or 0) / self.period[0])
            rows.append(int(count * spacing))
            widest = max(widest, spacing)
            if (frozen := frozen_rows(values)).any():
                freezes.append(np.flatnonzero(frozen.repeat(round(spacing))))
                self.warnings.append(
                    f"the output {quoted(tag)} freezes at {values[frozen][0]:g}, for {frozen.sum():,} of its "
                    f"first {len(values):,} samples"
                )
        if min(complete) < 3 * FEWEST_ROWS:
            self.warnings.append(
                f"only about {min(complete)} rows are complete, which is too few to learn from"
            )
        calibration = choose_calibration(min(complete))
        calibrating = int(calibration[0] * widest)
        return calibration, choose_baseline(min(rows), calibrating, freezes, self.period[0])

    def _excerpt(
        self, first: SampledRows, channels: list[Channel], lagged: list[str], running: RunningChoice | None
    ) -> Excerpt:
        names = {channel.tag: channel.name for channel in channels}
        outputs, own_past = {}, []
        for tag, is_rate in self.outputs:
            name, values = (f"d({names[tag]})" if is_rate else names[tag]), first.columns[tag]
            values = np.where(frozen_rows(values), np.nan, values)
            outputs[name] = np.append(np.nan, np.diff(values) * first.follows) if is_rate else values
            own_past += [name] * (tag in lagged)
        inputs = {names[tag]: first.columns[tag] for tag in self.inputs}
        read = [channel for channel in channels if channel.name in inputs | outputs]
        return Excerpt(
            first.steps,
            ~running.stopped(first) if running else np.ones(len(first.steps), np.bool_),
            inputs,
            outputs,
            own_past,
            {channel.name: channel.scaling for channel in read if channel.scaling},
            {channel.name: channel.turn for channel in read if channel.turn},
            {each.name: each.range[:2] for each in read if each.range and each.name in outputs},
        )
