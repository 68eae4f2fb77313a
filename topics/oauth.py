"""`[kafka.sasl]` with OAUTHBEARER: where tokens come from, and keeping a fresh one for every client."""

import base64
import logging
import re
import threading
import time
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self
from urllib.parse import quote_plus, urlencode

import orjson
from pydantic import Field, field_validator, model_validator

from topics.errors import RunError, UserError
from topics.extras import require_extra
from topics.plant_tables import PlantTable
from topics.security import FilePath, VariableName, WebAddress, read_secret, refuse_written, trusting

SECRET_VARIABLE = "BRSL_KAFKA_CLIENT_SECRET"
# Under the ten seconds for which a new librdkafka client waits for its first token.
REQUEST_TIMEOUT_S = 8
RETRY_S = 5.0
UNSTATED_LIFETIME_S = 60.0

log = logging.getLogger("brsl.kafka")


class Token(NamedTuple):
    text: str
    expires_at: float


class OAuthSettings(PlantTable):
    mechanism: Literal["OAUTHBEARER"]
    token_url: WebAddress | None = None
    client_id: str | None = Field(None, min_length=1)
    client_secret_env: VariableName | None = None
    client_secret_file: FilePath | None = None
    scope: str | None = None
    ca_file: FilePath | None = None
    token_file: FilePath | None = None
    aws_region: str | None = Field(None, pattern=r"^[a-z0-9-]+$")
    extensions: dict[str, str] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def refuse_written_secrets(cls, table: Any) -> Any:
        refuse_written(table, "client_secret", SECRET_VARIABLE)
        return table

    @field_validator("extensions")
    @classmethod
    def check_extensions(cls, extensions: dict[str, str]) -> dict[str, str]:
        for name, text in extensions.items():
            if name == "auth" or not re.fullmatch("[A-Za-z]+", name) or not re.fullmatch("[ -~]+", text):
                raise ValueError(f"{name!r} must be letters alone, other than auth, with a value in ASCII")
        return extensions

    @model_validator(mode="after")
    def check_one_source(self) -> Self:
        if sum(map(bool, (self.token_url, self.token_file, self.aws_region))) != 1:
            raise ValueError("OAUTHBEARER needs exactly one of token_url, token_file and aws_region")
        if self.token_url and not self.client_id:
            raise ValueError("token_url needs client_id")
        for key in ("client_id", "client_secret_env", "client_secret_file", "scope", "ca_file"):
            if getattr(self, key) and not self.token_url:
                raise ValueError(f"{key} applies only with token_url")
        if self.client_secret_env and self.client_secret_file:
            raise ValueError("give client_secret_env or client_secret_file, not both")
        return self

    @cached_property
    def tokens(self) -> "Tokens":
        return Tokens(self)

    def client_config(self) -> dict[str, Any]:
        tokens, extensions = self.tokens, self.extensions

        def supply(_: object) -> tuple[str, float, str, dict[str, str]]:
            token = tokens.current()
            # librdkafka refuses an expired token and builds no client; the broker's refusal is tried again.
            return token.text, max(token.expires_at, time.time() + RETRY_S), "brsl", extensions

        return {"sasl.mechanism": self.mechanism, "oauth_cb": supply}

    def aiokafka_config(self) -> dict[str, Any]:
        import asyncio

        from aiokafka.abc import AbstractTokenProvider

        tokens, extensions = self.tokens, self.extensions

        class Provider(AbstractTokenProvider):  # type: ignore[misc]
            async def token(self) -> str:
                return (await asyncio.to_thread(tokens.current)).text

            def extensions(self) -> dict[str, str]:
                return extensions

        return {"sasl_mechanism": self.mechanism, "sasl_oauth_token_provider": Provider()}

    def refusal(self) -> tuple[str, str]:
        """What a broker refused, and what to check."""
        return "the OAUTHBEARER token", "its issuer, audience, scope and expiry, and `extensions`"


class Tokens:
    """Shared by a process's clients. Only the first token's failure ends the command."""

    def __init__(self, settings: OAuthSettings) -> None:
        self._settings, self._lock = settings, threading.Lock()
        self._renew_at = 0.0
        self._renew()

    def current(self) -> Token:
        with self._lock:
            if time.time() >= self._renew_at:
                try:
                    self._renew()
                except (UserError, RunError) as error:
                    self._renew_at = time.time() + RETRY_S
                    log.warning("the login to Kafka was not renewed: %s", error)
            return self._token

    def _renew(self) -> None:
        settings = self._settings
        if settings.aws_region:
            token = token_from_aws(settings.aws_region)
        else:
            token = token_from_endpoint(settings) if settings.token_url else token_from_file(settings)
        if not re.fullmatch(r"[A-Za-z0-9._~+/-]+=*", token.text):
            source = settings.token_url or settings.token_file
            raise UserError(f"what {source} gave is not a bearer token. It must be the token alone.")
        self._token = token
        # A file costs nothing to read, and its writer decides when it changes.
        self._renew_at = 0.0 if settings.token_file else (time.time() + token.expires_at) / 2


def stated_expiry(token: str) -> float:
    """A JWT says when it expires. Any other token is asked for again soon."""
    try:
        return float(orjson.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"])
    except (ValueError, LookupError, TypeError):
        return time.time() + UNSTATED_LIFETIME_S


def token_from_file(settings: OAuthSettings) -> Token:
    text = (read_secret("kafka.sasl.token", None, settings.token_file, "token") or "").strip()
    return Token(text, stated_expiry(text))


def token_from_endpoint(settings: OAuthSettings) -> Token:
    """OAuth 2.0's client credentials grant."""
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.request import Request, urlopen

    url, variable = str(settings.token_url), settings.client_secret_env or SECRET_VARIABLE
    secret = read_secret("kafka.sasl.client_secret", variable, settings.client_secret_file, "secret")
    login = f"{quote_plus(settings.client_id or '')}:{quote_plus(secret or '')}"
    form = {"grant_type": "client_credentials"} | ({"scope": settings.scope} if settings.scope else {})
    request = Request(url, urlencode(form).encode(), {"Accept": "application/json"})
    request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(login.encode()).decode()}")
    context = trusting(settings.ca_file, "kafka.sasl") if url.startswith("https") else None
    try:
        with urlopen(request, timeout=REQUEST_TIMEOUT_S, context=context) as response:
            answer = orjson.loads(response.read())
        text, lifetime = str(answer["access_token"]), answer.get("expires_in")
        return Token(text, time.time() + float(lifetime) if lifetime else stated_expiry(text))
    except HTTPError as refusal:
        refusal.close()
        if refusal.code >= 500 or refusal.code == 429:
            raise RunError(f"{url} answered {refusal.code} when asked for a token. Try again.") from None
        raise UserError(
            f"{url} gave {settings.client_id!r} no token (status {refusal.code}). "
            "Check token_url, client_id, the client's secret and scope under [kafka.sasl]."
        ) from None
    except (OSError, HTTPException) as error:
        raise RunError(
            f"cannot get a token from {url}: {getattr(error, 'reason', error)}. "
            "Check token_url under [kafka.sasl], and ca_file there if its certificate is private."
        ) from None
    except (ValueError, LookupError, TypeError):
        raise UserError(f"{url} did not answer with a token. Check token_url under [kafka.sasl].") from None


def token_from_aws(region: str) -> Token:
    """Amazon MSK's IAM login: a request that is signed here, with the credentials that AWS's SDK finds."""
    require_extra("msk", "aws_region under [kafka.sasl]")
    from aws_msk_iam_sasl_signer.MSKAuthTokenProvider import generate_auth_token

    try:
        text, expires_ms = generate_auth_token(region)
    except Exception as error:  # with no credentials at all, the signer raises AttributeError
        raise UserError(
            f"cannot sign a login for Amazon MSK ({type(error).__name__}). Supply AWS credentials: "
            "a role, AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        ) from None
    return Token(text, expires_ms / 1000)
