"""A URL that takes JSON. Its password, path and query may all be secrets, so only its host is ever shown."""

import base64
import string
from http import HTTPStatus
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.parse import quote, unquote_to_bytes, urlencode, urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

import orjson

from app.alarms.receiver import DeliveryError
from topics.errors import UserError

TIMEOUT_S = 10
LONGEST_RETRY_AFTER_S = 300
ADVICE = {
    3: "redirects are not followed, so give the final URL",
    4: "check the URL, its credentials, and the receiver's log",
}


class RefuseRedirects(HTTPRedirectHandler):
    """urllib would repeat a redirected POST as a GET with no body, and report success."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


class Endpoint:
    def __init__(self, url: str, flag: str, path: str = "") -> None:
        """`path` is added to the URL unless it ends so already."""
        try:
            parts = urlsplit(url.strip())
            _ = parts.port
            host = parts.netloc.rpartition("@")[2].encode("idna").decode()
            if (
                parts.scheme not in ("http", "https")
                or not parts.hostname
                or " " in host
                or not host.isprintable()
            ):
                raise ValueError
            route = parts.path.rstrip("/").removesuffix(path) + path if path else parts.path
            target = quote(f"{route}?{parts.query}" if parts.query else route, safe=string.punctuation)
        except ValueError:
            raise UserError(
                f"{flag} needs a URL such as http://HOST:PORT or https://USER:PASSWORD@HOST/PATH; "
                "percent-encode any / ? or # in a password"
            ) from None
        self.origin = f"{parts.scheme}://{host}"
        self.url = self.origin + target
        """Without the user and password."""
        self.headers = {"Content-Type": "application/json", "User-Agent": "brsl-alarms"}
        if parts.username is not None:
            credentials = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
            self.headers["Authorization"] = "Basic " + base64.b64encode(credentials).decode()
        self.opener = build_opener(RefuseRedirects)

    def post(self, document: Any, headers: dict[str, str] | None = None) -> None:
        self.exchange(Request(self.url, orjson.dumps(document), self.headers | (headers or {})))

    def get(self, **query: str) -> bytes:
        joint = "&" if "?" in self.url else "?"
        return self.exchange(Request(self.url + joint + urlencode(query), headers=self.headers))

    def exchange(self, request: Request) -> bytes:
        try:
            with self.opener.open(request, timeout=TIMEOUT_S) as answer:
                return bytes(answer.read()) if request.data is None else b""
        except HTTPError as refusal:
            with refusal:
                raise refusal_error(refusal) from None
        except OSError as error:
            raise DeliveryError(str(error.reason if isinstance(error, URLError) else error)) from None
        except HTTPException as error:
            # These quote the answer or the URL.
            raise DeliveryError(f"no valid HTTP answer ({type(error).__name__})") from None


def refusal_error(refusal: HTTPError) -> DeliveryError:
    """The receiver's own words are left out, since they often repeat the URL."""
    phrase = next((status.phrase for status in HTTPStatus if status == refusal.code), "")
    message = f"HTTP {refusal.code} {phrase}".strip()
    if refusal.code // 100 in ADVICE and refusal.code != HTTPStatus.TOO_MANY_REQUESTS:
        message += f"; {ADVICE[refusal.code // 100]}"
    wait = refusal.headers.get("Retry-After", "")
    return DeliveryError(message, min(float(wait), LONGEST_RETRY_AFTER_S) if wait.isdecimal() else 0)
