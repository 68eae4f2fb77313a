"""Where OAUTHBEARER's tokens come from. `test_security.py` shows them to a broker."""

import asyncio
import base64
import ssl
import time
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import pytest
import trustme

from app.plant import parse_plant
from tests.infra.common import SMALL_MODEL
from tests.infra.identity_provider import IdentityProvider, unsigned_jwt
from tests.infra.web_server import serving
from topics import extras, oauth
from topics.errors import RunError, UserError

SECRET = "s3cret:+ö"


def kafka_with(keys):
    return parse_plant(f'[kafka.sasl]\nmechanism = "OAUTHBEARER"\n{keys}\n{SMALL_MODEL}').kafka


@pytest.fixture
def provider(monkeypatch):
    monkeypatch.setenv("BRSL_KAFKA_CLIENT_SECRET", SECRET)
    provider = IdentityProvider(SECRET)
    with serving(provider) as url:
        provider.keys = f'token_url = "{url}/token"\nclient_id = "plant"\n'
        yield provider


def test_both_libraries_share_one_token_which_outlasts_an_outage(provider, monkeypatch, caplog):
    kafka = kafka_with(provider.keys + 'scope = "kafka"\nextensions = { logicalCluster = "lkc-1" }')
    supply, other = kafka.client_config()["oauth_cb"], kafka.aiokafka_config()["sasl_oauth_token_provider"]
    first, _, _, extensions = supply("")
    assert (asyncio.run(other.token()), other.extensions()) == (first, extensions)
    assert extensions == {"logicalCluster": "lkc-1"}
    assert provider.forms == [{"grant_type": ["client_credentials"], "scope": ["kafka"]}]

    def after(seconds):
        monkeypatch.setattr(oauth, "time", SimpleNamespace(time=lambda: time.time() + seconds))
        return supply("")[0]

    provider.down = True
    assert after(301) == first
    assert "was not renewed" in caplog.text
    provider.down = False
    assert after(310) != first


def test_the_first_failure_says_why_and_shows_no_secret(provider, monkeypatch):
    monkeypatch.setenv("BRSL_KAFKA_CLIENT_SECRET", "hunter2")
    with pytest.raises(UserError, match=r"gave 'plant' no token \(status 401\)") as refusal:
        kafka_with(provider.keys).client_config()
    assert "hunter2" not in str(refusal.value)
    provider.down = True
    with pytest.raises(RunError, match="answered 503"):
        kafka_with(provider.keys).client_config()


def test_the_endpoints_certificate_is_verified(provider, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with serving(provider, context) as url:
        keys = f'token_url = "{url}"\nclient_id = "plant"\n'
        with pytest.raises(RunError, match=r"CERTIFICATE_VERIFY_FAILED.*ca_file"):
            kafka_with(keys).client_config()
        kafka_with(keys + f'ca_file = "{tmp_path}/ca.pem"').client_config()
    assert len(provider.forms) == 1


def test_a_token_file_is_read_again(tmp_path):
    path, token = tmp_path / "token", unsigned_jwt("plant", 1000)
    path.write_text("opaque\n")
    supply = kafka_with(f'token_file = "{path}"').client_config()["oauth_cb"]
    assert supply("")[0] == "opaque"
    path.write_text(token)
    assert supply("")[:2] == (token, pytest.approx(time.time() + 1000, abs=100))
    path.write_text("")  # as while it is being rewritten
    assert supply("")[0] == token


def test_msk_gets_a_request_signed_with_the_environments_credentials(monkeypatch, tmp_path):
    variables = {"ACCESS_KEY_ID": "AKIDTEST", "SECRET_ACCESS_KEY": "x", "EC2_METADATA_DISABLED": "true"}
    variables |= dict.fromkeys(["CONFIG_FILE", "SHARED_CREDENTIALS_FILE"], str(tmp_path / "absent"))
    for name, text in variables.items():
        monkeypatch.setenv(f"AWS_{name}", text)
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    token, expires_at, *_ = kafka_with('aws_region = "eu-west-1"').client_config()["oauth_cb"]("")
    query = parse_qs(urlsplit(base64.urlsafe_b64decode(token + "==").decode()).query)
    assert query["Action"] == ["kafka-cluster:Connect"]
    assert query["X-Amz-Credential"][0].split("/")[:3:2] == ["AKIDTEST", "eu-west-1"]
    assert expires_at == pytest.approx(time.time() + 900, abs=100)


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(extras.MODULES, "msk", ("not_installed.part",))
    with pytest.raises(UserError, match=r"pip install 'brsl\[msk\]'"):
        kafka_with('aws_region = "eu-west-1"').client_config()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", "kafka.sasl: OAUTHBEARER needs exactly one of"),
        ('token_url = "https://127.0.0.1"', "needs client_id"),
        ('token_file = "t"\nscope = "s"', "scope applies only with token_url"),
        ('token_url = "https://me:hunter2@127.0.0.1"', "kafka.sasl.token_url: must not hold a login"),
        ('token_url = "file:///hunter2"', "must be a URL"),
        ('client_secret = "hunter2"', "put it in BRSL_KAFKA_CLIENT_SECRET"),
        ('token = "hunter2"', "unknown key 'token'"),
        ('token_file = "t"\nextensions = { a_b = "c" }', "letters alone"),
    ],
)
def test_a_wrong_table_is_refused(keys, message):
    with pytest.raises(UserError, match=message) as refusal:
        kafka_with(keys)
    assert "hunter2" not in str(refusal.value)
