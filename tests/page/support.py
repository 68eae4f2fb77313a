"""Made-up output records, and a page served as the worker serves it."""

import asyncio
import threading
import time
from contextlib import contextmanager
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import numpy as np
import orjson
from aiohttp import web
from confluent_kafka import Producer

from app.page import add_routes
from app.pipeline.batch import Batch
from app.pipeline.encoding import Outbox
from app.pipeline.stats import Stats
from app.plant import Plant
from brsl_engine.results import CALIBRATING, MISSING_INPUT, OFF, OK
from tests.support.kafka import wait_until
from topics.publisher import Publisher
from topics.records import dead_letter
from topics.samples import BadRecord

START = 1_700_000_000_000
MODEL = {"period": "1s", "inputs": ["fuel", "air"], "outputs": ["pressure", "nox"]}
AWKWARD = "</script><img src=x onerror=alert(1)> a/../b \"q\" 'r' &amp; #?%41+ <!-- {title} é\u2028z"


def make_plant(model="boiler", kafka=None, channels=None, **keys):
    return Plant.model_validate(
        {"kafka": kafka or {}, "channels": channels or {}, "models": {model: MODEL | keys}}
    )


def make_batch(unit, rows, first=0, start=START, model="boiler", seed=0):
    """Both outputs jump about at random, and are predicted to within their intervals."""
    random = np.random.default_rng(seed)
    predicted = random.normal(10, 1, (rows, 2))
    measured = predicted + random.uniform(-0.1, 0.1, (rows, 2))
    ts, status = start + 1000 * np.arange(first, first + rows), np.full(rows, OK, np.int8)
    bounds = (predicted - 0.2, predicted + 0.2)
    return Batch(
        model, unit, ("pressure", "nox"), ts, status, measured, predicted, np.full((rows, 2), 0.1), *bounds
    )


def unpredicted(batch, rows=slice(None), missing=None):
    batch.status[rows] = MISSING_INPUT if missing else CALIBRATING
    for array in (batch.predicted, batch.sd, batch.lower, batch.upper):
        array[rows] = np.nan
    if missing:
        batch.notes |= {row: {"missing": [missing]} for row in range(len(batch.ts))[rows]}
    return batch


def stopped(batch, rows=slice(None)):
    unpredicted(batch, rows).status[rows] = OFF
    batch.measured[rows, 1] = np.nan
    return batch


def delayed(batch, delay_rows, every=1):
    """nox is measured every so many rows, and known late."""
    values = batch.measured[:, 1].copy()
    batch.measured[:, 1] = np.nan
    for row in range(0, len(values) - delay_rows, every):
        ts, value = int(batch.ts[row]), float(values[row])
        batch.results.append((ts, 1, value))
        batch.notes[row + delay_rows] = {"results": [{"output": "nox", "ts": ts, "measured": value}]}
    return batch


def with_change(batch, row, term="fuel*air"):
    """pressure gains a term at this row. There is a snapshot every 20 rows."""
    names, ts = {"model": batch.model, "unit": batch.unit}, int(batch.ts[row])
    estimate = {"coefficient": 0.31, "sd": 0.02}
    batch.changes.append(
        names
        | {
            "id": f"{batch.model}/{batch.unit}/{ts}/pressure",
            "ts": ts,
            "onset_ts": ts - 5000,
            "kind": "change",
        }
        | {
            "output": "pressure",
            "added": [{"term": term, **estimate}],
            "removed": [],
            "support": ["fuel", term],
        }
        | {"size": 0.5, "summary": f"pressure now depends on {term}"}
    )
    for at in batch.ts[::20].tolist():
        terms = {"fuel": {"coefficient": 0.52, "sd": 0.01}} | ({term: estimate} if at >= ts else {})
        fit = {
            "intercept": 16.1,
            "noise_sd": 0.03,
            "terms": terms,
            "equation": f"pressure = {'+'.join(terms)}",
        }
        batch.snapshots.append(names | {"ts": at, "rows": 1, "outputs": {"pressure": fit}})
    return batch


def judged(batch, rows=slice(None), wanted=100):
    """The baseline is whole in these rows, and is still being learned in the others."""
    batch.departure = np.full(len(batch.ts), np.nan)
    batch.departure[rows] = 0.4
    learned = wanted if batch.departure[-1] > 0 else 60
    names = {"model": batch.model, "unit": batch.unit, "ts": int(batch.ts[-1]), "rows": 1, "outputs": {}}
    batch.snapshots = batch.snapshots or [names]
    batch.snapshots[-1]["baseline"] = {"rows": learned, "wanted": wanted}
    return batch


def with_condition(batch, row, state="raised", kind="deviation", channel="pressure", **fields):
    ts = int(batch.ts[row])
    batch.conditions.append(
        {"id": f"{batch.model}/{batch.unit}/{ts}/{kind}/{channel}", "model": batch.model, "unit": batch.unit}
        | {"ts": ts, "onset_ts": ts - 5000, "kind": kind, "state": state, "channel": channel}
        | {"amount": None, "terms": [], "summary": f"{kind} of {channel} {state}"}
        | fields
    )
    return batch


def records_of(plant, *batches):
    """As (topic, key, value)."""
    outbox, topics = Outbox(), plant.topics
    for batch in batches:
        outbox.add(batch, Stats())
    groups = {
        topics.predictions: outbox.predictions,
        topics.support_changes: outbox.changes,
        topics.models: outbox.models,
        topics.conditions: outbox.conditions,
    }
    return [(topic, key, value) for topic, records in groups.items() for key, value, _ in records]


def dead_letter_of(unit, reason, offset=0, fix=None):
    """As (key, value)."""
    source = {"topic": "t", "partition": 0, "offset": f"{unit}{offset}"}
    problem = BadRecord(reason, fix or f"mend {reason}")
    return dead_letter(problem, source, b"", unit=unit, channel="air", model="boiler")[:2]


def publish(plant, *batches):
    with Publisher(plant.kafka) as publisher:
        for record in records_of(plant, *batches):
            publisher.send(*record)


def publish_at_their_time(plant, batch):
    producer = Producer(plant.kafka.client_config() | {"partitioner": "murmur2", "enable.idempotence": True})
    for topic, key, value in records_of(plant, batch):
        producer.produce(topic, value, key, timestamp=orjson.loads(value)["ts"])
    assert producer.flush(60) == 0


def page_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("brsl-page")]


class Server:
    def __init__(self, port):
        self.port, self.url = port, f"http://127.0.0.1:{port}/"

    def open(self, path="", data=None, **fields):
        return build_opener(ProxyHandler({})).open(f"{self.url}{path}?{urlencode(fields)}", data, 30)

    def ask(self, name, **fields):
        with self.open(f"page/{name}.json", **fields) as response:
            return orjson.loads(response.read())

    def view_when(self, name, ready, **fields):
        def look():
            answer = self.ask(name, **fields)
            return (
                answer["view"]
                and not answer["status"]["loading"]
                and ready(answer["view"])
                and answer["view"]
            )

        return wait_until(look, 40, f"the {name} view")


@contextmanager
def serving(plant, port=0):
    application, loop = web.Application(), asyncio.new_event_loop()
    add_routes(application, plant)
    runner = web.AppRunner(application, shutdown_timeout=1)
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(runner.setup(), loop).result()
        asyncio.run_coroutine_threadsafe(web.TCPSite(runner, "127.0.0.1", port).start(), loop).result()
        yield Server(runner.addresses[0][1])
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
        wait_until(lambda: not page_threads(), 20, "the page's threads to end")


def now_ms():
    return int(time.time()) * 1000
