"""What a plant file's model comes to, worked out once for all of its units."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import orjson

import brsl_engine
from app.plant.running import RunningRule
from app.plant.tables import ModelSpec, Plant, rate_channel

if TYPE_CHECKING:
    from brsl_engine import Dictionary, Model, Settings

ENGINE_KEYS = (
    "method",
    "support",
    "noise",
    "calibration",
    "window",
    "forgetting",
    "max_candidates",
    "max_support",
)


@dataclass(frozen=True)
class Column:
    """A channel as one model reads it."""

    channel: str
    topic: str
    hold_ms: int
    delay_rows: int
    lowest: float
    highest: float
    is_input: bool
    makes_rows: bool
    """A delayed channel speaks of the past, so its samples make no rows."""

    @property
    def kept_samples(self) -> int:
        """How many waiting samples the state may hold.

        When a unit stops, no row comes to take a delayed channel's last samples. Left to Kafka, they
        would hold their partition's offset back for ever.
        """
        return 0 if self.makes_rows else 1000 + 2 * self.delay_rows


@dataclass(frozen=True)
class Blueprint:
    plant: Plant
    name: str

    @cached_property
    def spec(self) -> ModelSpec:
        return self.plant.models[self.name]

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        spec, columns = self.spec, []
        for name in spec.channels:
            channel, is_input = self.plant.channels[name], name in spec.inputs
            lowest, highest = channel.range or (float("-inf"), float("inf"))
            hold_ms = max(channel.hold_ms if is_input else 0, spec.period_ms)
            delay_rows = -(-channel.delay_ms // spec.period_ms)
            topic = self.plant.sample_topics[name]
            columns.append(
                Column(name, topic, hold_ms, delay_rows, lowest, highest, is_input, not delay_rows)
            )
        return tuple(columns)

    @cached_property
    def output_columns(self) -> list[int]:
        return [self.spec.channels.index(channel) for channel in self.spec.output_channels]

    @cached_property
    def rate_outputs(self) -> list[int]:
        return [index for index, output in enumerate(self.spec.outputs) if rate_channel(output)]

    @cached_property
    def delays(self) -> dict[str, int]:
        rows = (self.columns[column].delay_rows for column in self.output_columns)
        return {output: delay for output, delay in zip(self.spec.outputs, rows, strict=True) if delay}

    @cached_property
    def angles(self) -> dict[str, float]:
        """The full turn of each input and output that is an angle. A rate of change is none."""
        named = (name for name in self.spec.inputs + self.spec.outputs if name in self.plant.channels)
        return {name: turn for name in named if (turn := self.plant.channels[name].angle)}

    @cached_property
    def turns(self) -> list[float]:
        """Each output's full turn, or 0, for `nearest_turn`."""
        return [self.angles.get(output, 0.0) for output in self.spec.outputs]

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Of the outputs that have one. A channel's range says nothing of its rate of change."""
        channels = ((name, self.plant.channels.get(name)) for name in self.spec.outputs)
        return {name: (each.range[0], each.range[1]) for name, each in channels if each and each.range}

    @cached_property
    def running(self) -> RunningRule | None:
        spec = self.spec
        channels = [None if name in self.delays else name for name in spec.inputs + spec.outputs]
        return None if spec.running is None else RunningRule(spec.running, channels)

    @cached_property
    def scaling(self) -> dict[str, dict[str, Any]]:
        return self.plant.scaling(self.name)

    @cached_property
    def dictionary(self) -> "Dictionary":
        spec = self.spec
        return brsl_engine.Dictionary(
            spec.inputs,
            spec.outputs,
            degree=spec.degree,
            input_lags=spec.input_lags,
            output_lags=spec.output_lags,
            terms=spec.terms,
            scaling={name: (each["nominal"], each["scale"]) for name, each in self.scaling.items()},
            angles=self.angles,
        )

    @cached_property
    def tuning(self) -> dict[str, Any]:
        """The engine's settings that the plant file sets, as JSON data."""
        spec = self.spec
        tuning = {key: getattr(spec, key) for key in ENGINE_KEYS if getattr(spec, key) is not None}
        if spec.always:
            tuning["always"] = {
                unspaced(output): [unspaced(term) for term in terms] for output, terms in spec.always.items()
            }
        if spec.signs:
            tuning["signs"] = {
                unspaced(output): {unspaced(term): int(sign + "1") for term, sign in signs.items()}
                for output, signs in spec.signs.items()
            }
        return tuning

    @cached_property
    def settings(self) -> "Settings":
        return brsl_engine.Settings(**self.tuning)

    @cached_property
    def meaning(self) -> dict[str, Any]:
        """All that gives a learned coefficient its meaning. State is kept only while this stays the same."""
        read = {channel for channel, _ in self.dictionary.reads}
        meaning = {
            "period": self.spec.period_ms,
            "inputs": self.spec.inputs,
            "outputs": self.spec.outputs,
            "terms": self.dictionary.names,
            "nominal or scale": {name: each for name, each in self.scaling.items() if name in read},
            "delay": {column.channel: column.delay_rows for column in self.columns if column.delay_rows},
            "angle": self.angles or None,  # None is also what a state that lacks the entry gives
        }
        return dict(orjson.loads(orjson.dumps(meaning)))

    def new_model(self) -> "Model":
        return brsl_engine.Model(
            self.dictionary,
            self.settings,
            self.delays,
            ranges=self.ranges,
            missing_inputs=self.spec.missing_inputs,
        )

    def equip(self, model: "Model") -> None:
        """Give a stored model the keys that may change without any loss of what it has learned."""
        model.ranges, model.missing_inputs = self.ranges, self.spec.missing_inputs


def unspaced(text: str) -> str:
    return "".join(text.split())


def blueprints(plant: Plant) -> list[Blueprint]:
    return [Blueprint(plant, name) for name in plant.models]
