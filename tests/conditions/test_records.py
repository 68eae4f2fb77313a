"""Conditions conform to their schema, and each list of kinds, states and statuses has one source."""

import json
from pathlib import Path

import numpy as np
from jsonschema import Draft7Validator

import topics
from brsl_engine.monitoring.detector import CONDITION_KINDS, CONDITION_STATES
from brsl_engine.results import CHANGE_KINDS, STATUS_NAMES
from tests.alarms.test_schemas import CHANNELS, check, closed
from tests.conditions.boiler import PLANT, boiler, stamped
from tests.pipeline.driver import backtest
from topics.records import cloud_event_headers


def test_real_records_and_headers_conform():
    channels = boiler(gain=0.7, stops=[(100, 150)])
    channels["ambient"][1600:1700], channels["air"][1750:1800] = np.nan, channels["air"][1750]
    records = backtest(PLANT + 'missing_inputs = "estimate"', stamped(channels))[0]
    assert {each["kind"] for each in records["conditions"]} == set(CONDITION_KINDS)
    assert {each["state"] for each in records["conditions"]} == set(CONDITION_STATES)
    check("conditions", records["conditions"])
    check("predictions", records["predictions"][::20])
    check("models", records["models"][::10])
    judge = Draft7Validator(closed(CHANNELS["conditions"]["messages"]["record"]["headers"]))
    for condition in records["conditions"]:
        judge.validate({name: text.decode() for name, text in cloud_event_headers(condition)})


def test_the_schemas_list_what_the_engine_defines():
    def choices(schema, field):
        text = Path(topics.__file__).with_name("schemas").joinpath(f"{schema}.json").read_text()
        return tuple(json.loads(text)["properties"][field]["enum"])

    assert choices("prediction", "status") == tuple(STATUS_NAMES.values())
    assert choices("support-change", "kind") == CHANGE_KINDS
    assert (choices("condition", "kind"), choices("condition", "state")) == (
        CONDITION_KINDS,
        CONDITION_STATES,
    )
