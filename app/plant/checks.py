"""Faults that show only when a plant file's tables are taken together."""

from app.plant.blueprint import Blueprint, blueprints
from app.plant.limits import MAX_STATE_BYTES
from app.plant.tables import Plant, rate_channel
from app.plant.watching import check_watching
from topics.errors import UserError

# Room for the names, and for each channel's remembered samples.
STATE_BYTES_PER_CHANNEL = 4096
STATE_BYTES_PER_TERM = 256
STATE_BYTES_PER_KEPT_SAMPLE = 40


def check_plant(plant: Plant, name: str) -> None:
    for blueprint in blueprints(plant):
        try:
            check_channels(blueprint)
            check_size(blueprint)
            check_watching(blueprint)
        except ValueError as error:
            raise UserError(f"{name}: models.{blueprint.name}: {error}") from None
    names = plant.topics
    reserved = {
        names.predictions,
        names.support_changes,
        names.conditions,
        names.models,
        names.dead_letters,
        names.control,
        names.state,
    }
    reserved |= {names.samples(channel) for channel, spec in plant.channels.items() if not spec.gateway}
    for channel, spec in plant.channels.items():
        if spec.gateway and spec.gateway.topic in reserved:
            raise UserError(
                f"{name}: channels.{channel}: {spec.gateway.topic!r} is one of brsl's own topics; "
                f"name the one that the gateway writes to"
            )


def check_channels(blueprint: Blueprint) -> None:
    reads = blueprint.dictionary.reads
    if not any(column.makes_rows for column in blueprint.columns):
        raise ValueError("every channel has a delay, so nothing would make a row; add an input with none")
    for output in blueprint.spec.outputs:
        channel = rate_channel(output)
        if channel is None:
            continue
        if output in blueprint.delays:
            raise ValueError(f"{output} needs {channel} as it happens; remove the channel's delay")
        if {(channel, 0), (channel, 1)} <= reads:
            raise ValueError(
                f"{channel} and {channel}[-1] together give {output} away; "
                f"set input_lags = 0 and list the lags that you need in terms"
            )


def check_size(blueprint: Blueprint) -> None:
    size = (
        blueprint.new_model().usual_state_bytes
        + STATE_BYTES_PER_CHANNEL * len(blueprint.columns)
        + STATE_BYTES_PER_KEPT_SAMPLE * sum(column.kept_samples for column in blueprint.columns)
        + STATE_BYTES_PER_TERM * len(blueprint.dictionary.names)
    )
    if size > MAX_STATE_BYTES:
        raise ValueError(
            f"a unit's state could reach {size >> 20} MiB, over the limit of {MAX_STATE_BYTES >> 20}; "
            "use fewer terms or outputs, or a shorter window, calibration or delay"
        )
