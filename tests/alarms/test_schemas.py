"""Real records conform to the JSON Schemas and the AsyncAPI description, and so do the manual's."""

import json
import re
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator

from app.plant import parse_plant
from producers.simulated import simulate
from tests.pipeline.driver import BOILER, CLOCK_MS, Partition, at, boiler_data
from tests.support.kafka import run_brsl
from topics.records import cloud_event_headers
from topics.samples import encode_block, encode_sample

DOCS = Path(__file__).parents[2] / "docs"
CHANNELS = yaml.safe_load((DOCS / "asyncapi.yaml").read_text())["channels"]
FILES = {
    "predictions": "predictions",
    "supportChanges": "support-changes",
    "models": "models",
    "deadLetters": "dead-letters",
}


def closed(schema):
    """Subscribers must allow new fields, but no field of ours may go undescribed."""
    if isinstance(schema, list):
        return [closed(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    return {key: closed(each) for key, each in schema.items()} | (
        {"additionalProperties": False} if "required" in schema else {}
    )


def validator(channel):
    schema = json.loads((DOCS / CHANNELS[channel]["messages"]["record"]["payload"]["$ref"]).read_text())
    Draft7Validator.check_schema(schema)
    return Draft7Validator(closed(schema))


def check(channel, records):
    assert records
    judge = validator(channel)
    for record in records:
        judge.validate(record)


@pytest.fixture(scope="module")
def backtest(tmp_path_factory):
    directory, plant = tmp_path_factory.mktemp("backtest"), simulate("tracking-switch")
    lines = [",".join(["ts", *plant.channels])]
    for row, ts in enumerate(plant.ts):
        cells = [str(values[row]) for values in plant.channels.values()]
        lines.append(",".join([str(ts), "" if row == len(plant.ts) - 9 else cells[0], *cells[1:]]))
    lines.insert(500, ",".join(["no time", *cells]))
    (directory / "data.csv").write_text("\n".join(lines) + "\n")
    (directory / "plant.toml").write_text(plant.plant_toml)
    run_brsl("backtest", "plant.toml", "data.csv", "--out", "out", cwd=directory)
    return {
        channel: [json.loads(line) for line in (directory / "out" / f"{name}.jsonl").read_text().splitlines()]
        for channel, name in FILES.items()
    }


def test_the_records_of_a_backtest(backtest):
    assert {each["status"] for each in backtest["predictions"]} == {"ok", "calibrating", "missing-input"}
    assert {each["kind"] for each in backtest["supportChanges"]} == {"initial", "change"}
    for channel, records in backtest.items():
        check(channel, records)


def test_the_headers_of_a_support_change(backtest):
    judge = Draft7Validator(closed(CHANNELS["supportChanges"]["messages"]["record"]["headers"]))
    for change in backtest["supportChanges"]:
        judge.validate(
            {name: text.decode() for name, text in cloud_event_headers(change | {"unit": "a/b c"})}
        )


def test_the_records_of_a_shard():
    partition = Partition(BOILER + '[channels.steam]\ndelay = "3s"\n[channels.fuel]\nnominal = 1.0')
    partition.send_data(boiler_data(100))
    partition.run()
    partition.send(50.5, fuel=1)
    partition.send(99, fuel=1)
    for value in (None, b"\xff" * 2000, {"ts": 1, "value": 1}, {"ts": 2 * CLOCK_MS, "value": 1}):
        partition.write("fuel", value)
    partition.write("fuel", {"ts": at(200), "value": 1}, key=None)
    partition.write("control", b"{}")
    partition.run()
    assert len(set(partition.reasons())) == 8
    assert any("results" in each for each in partition.predictions)
    assert "scaling" in partition.models[0]
    check("predictions", partition.predictions)
    check("models", partition.models)
    check("deadLetters", partition.dead_letters)
    assert all(f"`{reason}`" in (DOCS / "topics.md").read_text() for reason in partition.reasons())


def test_the_samples_that_we_send():
    ts, values = boiler_data(3)["fuel"]
    values[1] = float("nan")
    check("samples", [json.loads(encode_block(ts, values)), json.loads(encode_sample(at(0), 1.5))])


@pytest.mark.parametrize(
    ("sample", "usable"),
    [
        ({"ts": at(0), "value": None}, True),
        ({"ts": "2023-11-14T23:13:20+01:00", "value": 1, "quality": "uncertain"}, True),
        ({"ts": [at(0), at(1)], "value": [1, 2], "quality": ["bad", "good"]}, True),
        ({"ts": "2023-11-14T22:13:20", "value": 1}, False),
        ({"ts": at(0) // 1000, "value": 1}, False),
        ({"ts": at(0), "value": "1"}, False),
        ({"ts": [at(0)], "value": 1}, False),
        ({"ts": at(0), "value": 1, "quality": 192}, False),
        ({"ts": at(0)}, False),
    ],
)
def test_the_sample_schema_and_the_pipeline_agree(sample, usable):
    partition = Partition()
    partition.write("fuel", sample)
    partition.run()
    assert (validator("samples").is_valid(sample), not partition.dead_letters) == (usable, usable)


def test_a_wrong_record_does_not_conform(backtest):
    predicted = next(each for each in backtest["predictions"] if each["status"] == "ok")
    assert not validator("predictions").is_valid(predicted | {"status": "calibrating"})
    for channel, (record, *_) in backtest.items():
        assert not validator(channel).is_valid(record | {"unit": 1})
        assert not validator(channel).is_valid(record | {"undescribed": 1})


def test_the_addresses_are_the_topics():
    names = parse_plant(BOILER).topics
    addresses = [channel["address"].format(prefix="brsl", channel="air") for channel in CHANNELS.values()]
    assert addresses == [
        names.samples("air"),
        names.predictions,
        names.support_changes,
        names.conditions,
        names.models,
        names.dead_letters,
    ]


def test_the_manuals_examples():
    blocks = re.findall(r"```json\n(.*?)```", (DOCS / "topics.md").read_text(), re.DOTALL)
    for channel, block in zip(CHANNELS, blocks, strict=True):
        check(channel, [json.loads(text) for text in re.split(r"\n(?=\{)", block)])
    (rules,) = re.findall(r"```toml\n(.*?)```", (DOCS / "alarms.md").read_text(), re.DOTALL)
    documented = parse_plant(BOILER + rules).alarms
    assert documented.model_dump(exclude={"rules"}) == parse_plant(BOILER).alarms.model_dump(
        exclude={"rules"}
    )
