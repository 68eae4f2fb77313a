"""The worker's HTTP server. It only answers GET and HEAD, and Faust's own server is never started."""

from collections.abc import Callable

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.exposition import choose_encoder

from app.page import add_routes
from app.plant import Plant
from app.worker.metrics import Metrics
from app.worker.probe import Probe
from app.worker.tally import Tally
from topics.errors import UserError


def probe(why_not: Callable[[], str | None]) -> Handler:
    async def answer(_: web.Request) -> web.Response:
        reason = why_not()
        return web.Response(status=503 if reason else 200, text=f"{reason or 'ok'}\n")

    return answer


def metrics_registry(plant: Plant, tally: Tally, watch: Probe) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(Metrics(plant, tally, watch))
    ProcessCollector(registry=registry)
    return registry


async def serve(plant: Plant, tally: Tally, watch: Probe, host: str, port: int) -> web.AppRunner:
    registry = metrics_registry(plant, tally, watch)

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": content_type})

    async def problems(_: web.Request) -> web.Response:
        return web.json_response(watch.problems())

    application = web.Application()
    application.router.add_get("/healthz", probe(watch.why_not_alive))
    application.router.add_get("/readyz", probe(watch.why_not_ready))
    application.router.add_get("/problems", problems)
    application.router.add_get("/metrics", metrics)
    add_routes(application, plant)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        await runner.cleanup()
        raise UserError(
            f"cannot listen on {host} port {port} ({error.strerror}); "
            "give each worker on a machine its own --port, and check --host"
        ) from None
    return runner


def address_of(runner: web.AppRunner) -> str:
    host, port = runner.addresses[0][:2]
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
