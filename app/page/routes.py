"""The page's read-only routes."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import Future

from aiohttp import web

from app.page import assets
from app.page.downloads import Downloads
from app.page.history.row_stream import Request
from app.page.session import Session
from app.page.views import MAX_TS
from app.plant import Plant
from app.plant.blueprint import Blueprint

IDLE_SECONDS = 30.0
MAX_WAITING_REQUESTS = 32
MAX_SEARCH_CHARACTERS = 100
HEADERS = {
    "Content-Security-Policy": assets.LIVE_POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Page:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._session: Session | None = None
        self._idle_timer: asyncio.TimerHandle | None = None
        self._waiting = 0
        self._downloads = Downloads(HEADERS)

    def attach(self, application: web.Application) -> None:
        add_get = application.router.add_get
        add_get("/", fixed(assets.live_document(), "text/html"))
        add_get("/page/page.js", fixed(assets.script("live.js"), "text/javascript"))
        add_get("/page/page.css", fixed(assets.styles(), "text/css"))
        # Names travel in the query, where a slash or a dot means nothing.
        add_get("/page/overview.json", self._overview)
        add_get("/page/unit.json", self._unit)
        add_get("/page/rows.csv", self._download, allow_head=False)
        application.on_shutdown.append(self._shut_down)

    async def _overview(self, request: web.Request) -> web.Response:
        query, start = request.query, whole_number(request, "start", digits=9) or 0
        search = query.get("search", "")[:MAX_SEARCH_CHARACTERS]
        return await self._answer(lambda session: session.overview(search, query.get("condition", ""), start))

    async def _unit(self, request: web.Request) -> web.Response:
        rows, output = rows_asked_for(request), request.query.get("output", "")
        return await self._answer(lambda session: session.unit(rows, output))

    async def _download(self, request: web.Request) -> web.StreamResponse:
        rows = rows_asked_for(request)._replace(with_inputs=True)
        if rows.model not in self._plant.models or not self._plant.models[rows.model].covers(rows.unit):
            raise web.HTTPNotFound(text="the plant file has no such model for this unit", headers=HEADERS)
        return await self._downloads.serve(request, Blueprint(self._plant, rows.model), rows)

    async def _answer(self, ask: Callable[[Session], Future[bytes]]) -> web.Response:
        if self._waiting >= MAX_WAITING_REQUESTS:
            raise web.HTTPServiceUnavailable(text="too many viewers at once; try again", headers=HEADERS)
        if self._idle_timer:
            self._idle_timer.cancel()
        self._idle_timer = asyncio.get_running_loop().call_later(IDLE_SECONDS, self._end_session)
        self._session = self._session or Session(self._plant)
        self._waiting += 1
        try:
            body = await asyncio.wrap_future(ask(self._session))
        finally:
            self._waiting -= 1
        return web.Response(body=body, content_type="application/json", headers=HEADERS)

    def _end_session(self) -> None:
        if self._session:
            self._session.close()
        self._session = None

    async def _shut_down(self, _: web.Application) -> None:
        self._downloads.stop_all()
        if self._idle_timer:
            self._idle_timer.cancel()
        if session := self._session:
            self._end_session()
            await asyncio.to_thread(session.wait_until_closed)


def rows_asked_for(request: web.Request) -> Request:
    from_ts, to_ts = (whole_number(request, name, digits=15) for name in ("from", "to"))
    model, unit = (request.query.get(name, "") for name in ("model", "unit"))
    return Request(model, unit, from_ts or 0, MAX_TS if to_ts is None else to_ts, "inputs" in request.query)


def whole_number(request: web.Request, name: str, digits: int) -> int | None:
    text = request.query.get(name)
    if text is not None and not (text.isascii() and text.isdigit() and len(text) <= digits):
        raise web.HTTPBadRequest(text=f"{name} must be a whole number, 0 or more", headers=HEADERS)
    return None if text is None else int(text)


def fixed(text: str, content_type: str) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handler(_: web.Request) -> web.Response:
        return web.Response(text=text, content_type=content_type, headers=HEADERS)

    return handler
