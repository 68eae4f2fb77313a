"""The plant file's tables and keys."""

import re
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from app.plant.alarm_rules import AlarmSettings
from topics.connection import KafkaSettings
from topics.gateway import GatewayFormat
from topics.names import TopicNames
from topics.plant_tables import DurationMs, PlantTable

CHANNEL_NAME = r"[A-Za-z_][A-Za-z0-9_]{0,99}"


def check_channel_name(name: str) -> str:
    if not re.fullmatch(CHANNEL_NAME, name):
        raise ValueError(
            f"{name!r} cannot name a channel: use up to 100 letters, digits and underscores, with no digit "
            "first, and give the name that files use as the channel's `tag`"
        )
    return name


def rate_channel(output: str) -> str | None:
    """The channel whose rate of change the output is, as `level` of `d(level)`."""
    return output[2:-1] if output.startswith("d(") and output.endswith(")") else None


def check_output_name(name: str) -> str:
    channel = rate_channel(name.replace(" ", ""))
    return check_channel_name(name) if channel is None else f"d({check_channel_name(channel)})"


def check_model_name(name: str) -> str:
    if not name or "/" in name or len(name) > 100 or not name.isprintable():
        raise ValueError(f"{name!r} cannot name a model: use 1 to 100 printable characters, and no slash")
    return name


ChannelName = Annotated[str, AfterValidator(check_channel_name)]
OutputName = Annotated[str, AfterValidator(check_output_name)]
ModelName = Annotated[str, AfterValidator(check_model_name)]


class ChannelSpec(PlantTable):
    tag: str | None = Field(None, min_length=1)
    nominal: float = 0.0
    scale: float = Field(1.0, gt=0)
    hold_ms: DurationMs = Field(0, alias="hold")
    delay_ms: DurationMs = Field(0, alias="delay")
    grace_ms: DurationMs | None = Field(None, alias="grace", gt=0)
    measure: str | None = Field(None, max_length=40)
    description: str | None = Field(None, max_length=200)
    angle: float | None = Field(None, gt=0)
    """A full turn, such as 360."""
    range: list[Annotated[float, Field(allow_inf_nan=True)]] | None = None
    gateway: GatewayFormat | None = None

    @model_validator(mode="after")
    def check_range(self) -> Self:
        if self.range is not None and not (len(self.range) == 2 and self.range[0] < self.range[1]):
            raise ValueError("range must be [lowest, highest], as in [0, 400]")
        if self.angle and (self.nominal, self.scale) != (0, 1):
            raise ValueError("an angle is never scaled; remove its nominal and scale")
        return self


class ModelSpec(PlantTable):
    """A key left at None takes the engine's default."""

    units: list[str] = Field(["*"], min_length=1)
    period_ms: DurationMs = Field(alias="period", gt=0)
    inputs: list[ChannelName]
    outputs: list[OutputName] = Field(min_length=1)
    degree: int | None = None
    input_lags: int = 0
    output_lags: int = 0
    terms: list[str] = Field([])
    method: Literal["default", "paper"] | None = None
    support: Literal["per-output", "shared"] | None = None
    noise: Literal["diagonal", "full"] | None = None
    calibration: int | None = None
    window: int | None = None
    forgetting: float | None = None
    max_candidates: int | None = None
    max_support: int | None = None
    always: dict[str, list[str]] = Field({})
    signs: dict[str, dict[str, Literal["+", "-"]]] = Field({})
    baseline: int | None = None
    # Time for one core to fit thousands of baselines that were finished together, between their rows.
    fit_within_ms: DurationMs = Field(15 * 60_000, alias="fit_within")
    running: str | None = None
    missing_inputs: Literal["skip", "estimate"] = "skip"
    tolerance_ms: DurationMs = Field(0, alias="tolerance")
    grace_ms: DurationMs = Field(5000, alias="grace", gt=0)
    snapshot_every: int = Field(50, ge=1)

    @model_validator(mode="after")
    def check_tolerance(self) -> Self:
        if self.tolerance_ms >= self.period_ms:
            raise ValueError("tolerance must be shorter than period; a fifth of it is usually enough")
        return self

    @cached_property
    def output_channels(self) -> list[str]:
        return [rate_channel(output) or output for output in self.outputs]

    @cached_property
    def channels(self) -> list[str]:
        """Every channel that the model reads, once each, inputs first."""
        return list(dict.fromkeys(self.inputs + self.output_channels))

    def covers(self, unit: str) -> bool:
        return any(unit == pattern or fnmatchcase(unit, pattern) for pattern in self.units)


class Plant(PlantTable):
    kafka: KafkaSettings = Field(default_factory=KafkaSettings)
    declared_channels: dict[ChannelName, ChannelSpec] = Field({}, alias="channels")
    models: dict[ModelName, ModelSpec] = Field(min_length=1)
    alarms: AlarmSettings = Field(default_factory=AlarmSettings)

    @cached_property
    def channels(self) -> dict[str, ChannelSpec]:
        """Every channel that some model reads."""
        names = [name for model in self.models.values() for name in model.channels]
        return {name: self.declared_channels.get(name) or ChannelSpec() for name in names}

    @cached_property
    def has_conditions(self) -> bool:
        """Whether the plant needs the conditions topic."""
        return any(model.baseline is not None for model in self.models.values())

    @cached_property
    def tags(self) -> dict[str, str]:
        """Each channel's name in files."""
        return {name: channel.tag or name for name, channel in self.channels.items()}

    @cached_property
    def topics(self) -> TopicNames:
        return TopicNames(self.kafka.prefix)

    @cached_property
    def sample_topics(self) -> dict[str, str]:
        return {
            name: channel.gateway.topic if channel.gateway else self.topics.samples(name)
            for name, channel in self.channels.items()
        }

    def scaling(self, model: str) -> dict[str, dict[str, Any]]:
        """The nominal and scale of each channel of a model that sets them."""
        spec = self.models[model]
        channels = {name: self.channels[name] for name in spec.inputs + spec.outputs if name in self.channels}
        return {
            name: {"nominal": channel.nominal, "scale": channel.scale}
            for name, channel in channels.items()
            if (channel.nominal, channel.scale) != (0, 1)
        }
