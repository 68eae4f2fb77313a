"""Serve a span's rows as a file, which is sent as it is read."""

import asyncio
import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from aiohttp import web
from confluent_kafka import KafkaException

from app.page.history.csv_rows import csv_parts
from app.page.history.row_stream import Request
from app.page.spans import problem_of
from app.plant.blueprint import Blueprint
from topics.errors import RunError, UserError

log = logging.getLogger("brsl.page")

MAX_DOWNLOADS = 2


class Downloads:
    def __init__(self, headers: dict[str, str]) -> None:
        self._headers = headers
        self._stops: set[threading.Event] = set()

    def stop_all(self) -> None:
        for stop in self._stops:
            stop.set()

    async def serve(self, asked: web.Request, blueprint: Blueprint, request: Request) -> web.StreamResponse:
        if len(self._stops) >= MAX_DOWNLOADS:
            text = f"{MAX_DOWNLOADS} downloads are under way; try again when one has ended"
            raise web.HTTPServiceUnavailable(text=text, headers=self._headers)
        stop, thread = threading.Event(), ThreadPoolExecutor(1, "brsl-page-download")
        parts = csv_parts(blueprint, request, stop)
        # The page names the file, so that no name of a unit comes into a header.
        headers = {"Content-Type": "text/csv; charset=utf-8", "Content-Disposition": "attachment"}
        response = web.StreamResponse(headers=self._headers | headers)
        self._stops.add(stop)
        try:
            with suppress(ConnectionError):
                while (part := await asyncio.wrap_future(thread.submit(next, parts, None))) is not None:
                    if asked.transport is None:
                        break
                    await response.prepare(asked)
                    await response.write(part)
        except (KafkaException, RunError, UserError) as error:
            if not response.prepared:
                text = f"the worker cannot read Kafka ({problem_of(error)})"
                raise web.HTTPServiceUnavailable(text=text, headers=self._headers) from None
            log.warning("a download from the plant page was cut short: %s", problem_of(error))
            # A file that was cut short must not look whole.
            if asked.transport:
                asked.transport.abort()
        finally:
            stop.set()
            self._stops.discard(stop)
            thread.submit(parts.close)
            thread.shutdown(wait=False)
        return response
