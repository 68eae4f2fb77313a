"""The page's script and styles, served by the worker or written into a report."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

import orjson

from app.page import kinds

# Plain scripts in one scope, not modules: a report opened from disk cannot import.
SHARED_SCRIPTS = (
    "vendor/uPlot.iife.min.js",
    "text.js",
    "series.js",
    "plots.js",
    "trends.js",
    "curves.js",
    "download.js",
    "timespan.js",
    "charts.js",
    "alarms.js",
    "status.js",
    "overview.js",
    "unit.js",
    "router.js",
)
CLOSED_POLICY = "default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:"
LIVE_POLICY = (
    f"{CLOSED_POLICY}; script-src 'self'; style-src 'self'; connect-src 'self'; frame-ancestors 'none'"
)


def read(name: str) -> str:
    return (files("app.page") / "static" / name).read_text(encoding="utf-8")


def script(entry: str) -> str:
    """`entry` is the script that says where the views get their data."""
    licence = f"/*! uPlot: {read('vendor/uPlot.LICENSE')}*/"
    return "\n".join(['"use strict";', licence, kinds.script(), *map(read, [*SHARED_SCRIPTS, entry])])


def styles() -> str:
    return read("vendor/uPlot.min.css") + "\n" + read("page.css")


def document(title: str, head: str, scripts: str) -> str:
    return read("page.html").format(title=title, head=head, scripts=scripts)


def live_document() -> str:
    # Relative addresses, so that the page also works under a reverse proxy's path.
    head = '<link rel="stylesheet" href="page/page.css">'
    return document("Plant", head, '<script src="page/page.js"></script>')


def report_document(data: dict[str, Any]) -> str:
    code, css = script("report.js"), styles()
    policy = f"{CLOSED_POLICY}; script-src {hash_source(code)}; style-src {hash_source(css)}"
    head = f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n<style>{css}</style>'
    # With no "<" left in the data, no name can end its element or open a comment.
    text = orjson.dumps(data).decode().replace("<", "\\u003c")
    scripts = f'<script type="application/json" id="data">{text}</script>\n<script>{code}</script>'
    return document("Backtest report", head, scripts)


def hash_source(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
