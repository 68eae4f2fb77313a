"""Issues the unsigned JWTs that Apache Kafka's OAUTHBEARER listener takes by default."""

import base64
import time
from urllib.parse import parse_qs, unquote_plus

import orjson


def unsigned_jwt(subject, lifetime_s):
    parts = {"alg": "none"}, {"sub": subject, "exp": time.time() + lifetime_s}
    return "".join(base64.urlsafe_b64encode(orjson.dumps(part)).decode().rstrip("=") + "." for part in parts)


class IdentityProvider:
    def __init__(self, secret, lifetime_s=600):
        self.secret, self.lifetime_s = secret, lifetime_s
        self.forms, self.down = [], False

    def __call__(self, path, headers, body):
        if self.down:
            return 503, {}
        client, secret = map(unquote_plus, base64.b64decode(headers["Authorization"][6:]).decode().split(":"))
        if secret != self.secret:
            return 401, {"error": "invalid_client"}
        self.forms.append(parse_qs(body.decode()))
        return 200, {"access_token": unsigned_jwt(client, self.lifetime_s), "expires_in": self.lifetime_s}
