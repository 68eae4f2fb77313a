import os
import shutil

import pytest

from app.plant.topic_specs import ensure_plant_topics
from tests.page.support import make_plant

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-sync",
]
# Whatever the browser might look up for itself, nothing leaves this machine.
LOOPBACK_ONLY = [
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture(scope="module")
def browser():
    """Not for the whole session: Playwright keeps an event loop running in this thread."""
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET + LOOPBACK_ONLY)


@pytest.fixture
def tab(browser):
    """Fails the test on a script error, a dialog, a breach of the page's policy or an outside request."""
    page, faults = browser.new_page(timezone_id="Europe/Berlin"), []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    own = ("http://127.0.0.1:", "file:", "data:")
    page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
    yield page
    page.close()
    assert faults == []


@pytest.fixture
def plant(kafka, prefix):
    plant = make_plant(kafka={"brokers": kafka.address, "prefix": prefix})
    ensure_plant_topics(plant)
    return plant
