"""Events to feed in, and receivers on loopback to take them out."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

NOW = 1_800_000_000_000
SECOND, MINUTE, HOUR = 1000, 60_000, 3_600_000
PLANT = """
[models.boiler]
period = "1s"
inputs = ["fuel", "air"]
outputs = ["pressure", "nox"]
degree = 2
"""


def change(ts=NOW, unit="unit-1", output="pressure", **fields):
    return {
        "id": f"boiler/{unit}/{ts}/{output}",
        "model": "boiler",
        "unit": unit,
        "ts": ts,
        "kind": "change",
        "output": output,
        "onset_ts": ts - MINUTE,
        "added": [{"term": "fuel*air", "coefficient": 0.31, "sd": 0.02}],
        "removed": [{"term": "air", "coefficient": -0.12, "sd": 0.01}],
        "support": ["fuel", "fuel*air"],
        "size": 0.4,
        "summary": f"{output} now depends on fuel*air, and no longer on air",
    } | fields


def condition(ts=NOW, state="raised", unit="unit-1", kind="deviation", channel="pressure", **fields):
    words = "is back to its baseline" if state == "cleared" else "is 0.42 bar below its baseline"
    return {
        "id": f"boiler/{unit}/{ts}/{kind}/{channel}",
        "model": "boiler",
        "unit": unit,
        "ts": ts,
        "kind": kind,
        "state": state,
        "channel": channel,
        "onset_ts": ts - MINUTE,
        "amount": -0.42,
        "measure": "bar",
        "terms": [],
        "summary": f"{channel} {words}",
    } | fields


def encoded(event):
    return json.dumps(event).encode() if isinstance(event, dict) else event


class Hook(ThreadingHTTPServer):
    """Answers with `status`, and keeps what it accepted."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.status, self.extra_headers = 200, {}
        self.requests, self.accepted = [], []
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    @property
    def ids(self):
        return [event["id"] for event in self.accepted]

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, status = self.rfile.read(int(self.headers.get("Content-Length", 0))), self.server.status
        if status == 200:
            self.server.accepted.append(json.loads(body))
        self.server.requests.append((self.command, self.path, self.headers))
        self.send_response(status, f"about {self.path}")
        for name, value in self.server.extra_headers.items():
            self.send_header(name, value)
        self.end_headers()

    do_GET = do_POST

    def log_message(self, *_):
        pass
