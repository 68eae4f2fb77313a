"""Every command against a broker that demands TLS or a login, and grants only the documented rights."""

import http.client
import math
import time
from contextlib import closing, suppress

import orjson
import pytest
import trustme
from confluent_kafka import admin as kafka_admin
from cryptography.hazmat.primitives import serialization

from app.broker import ApacheKafka, free_port
from app.plant import load_plant, parse_plant
from app.plant.topic_specs import check_plant_topics, ensure_plant_topics
from producers.simulated import simulate
from tests.infra.common import SMALL_MODEL, START, admin_of, create_topic, running_worker, wait_for_text
from tests.infra.identity_provider import IdentityProvider, unsigned_jwt
from tests.infra.web_server import serving
from tests.support.kafka import (
    read_json,
    require_apache_kafka,
    run_brsl,
    running_brsl,
    wait_until,
    write_plant,
)
from topics import cluster
from topics.connection import KafkaSettings
from topics.errors import RunError, UserError
from topics.publisher import Publisher

PASSWORD = "s3cret pass=wörd,#$"
TLS = '[kafka.tls]\nca_file = "ca.pem"\n'
CLIENT_CERTIFICATE = (
    'certificate_file = "client.pem"\nkey_file = "client.key"\nkey_password_file = "password"\n'
)


def sasl(mechanism, username="plant"):
    return f'[kafka.sasl]\nmechanism = "{mechanism}"\nusername = "{username}"\n'


OAUTH = '[kafka.sasl]\nmechanism = "OAUTHBEARER"\n'
WAYS = {
    "client-certificate": ("SSL", TLS + CLIENT_CERTIFICATE),
    "plain": ("SASL_SSL", TLS + sasl("PLAIN")),
    "scram-without-tls": ("SASL_PLAINTEXT", sasl("SCRAM-SHA-256") + 'password_file = "password"\n'),
    "oauth": ("SASL_SSL", TLS + OAUTH + 'token_url = "PROVIDER"\nclient_id = "plant"\n'),
}


def key_pem(certificate, encryption):
    key = serialization.load_pem_private_key(certificate.private_key_pem.bytes(), None)
    return key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)


@pytest.fixture(scope="module")
def files():
    authority = trustme.CA()
    broker, client = (
        authority.issue_cert("127.0.0.1"),
        authority.issue_cert("plant.test", common_name="plant"),
    )
    return {
        "ca.pem": authority.cert_pem.bytes(),
        "other-ca.pem": trustme.CA().cert_pem.bytes(),
        "broker.pem": key_pem(broker, serialization.NoEncryption()) + broker.cert_chain_pems[0].bytes(),
        "client.pem": client.cert_chain_pems[0].bytes(),
        "client.key": key_pem(client, serialization.BestAvailableEncryption(PASSWORD.encode())),
        "password": f"{PASSWORD}\n".encode(),
        "expired-token": unsigned_jwt("plant", -60).encode(),
    }


@pytest.fixture(scope="module")
def secured(tmp_path_factory, files):
    """Its plaintext listener is the test's own way in, as a super user."""
    require_apache_kafka()
    directory = tmp_path_factory.mktemp("secured")
    for name in ("ca.pem", "broker.pem"):
        (directory / name).write_bytes(files[name])
    modules, escaped = "org.apache.kafka.common.security", PASSWORD.replace("ö", "\\u00f6")
    scram = f"{modules}.scram.ScramLoginModule required;"
    plain = f'{modules}.plain.PlainLoginModule required user_plant="{escaped}" user_guest="{escaped}";'
    bearer = f'{modules}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";'
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": "ca.pem",
        "listener.name.ssl.ssl.client.auth": "required",
        "ssl.principal.mapping.rules": "RULE:.*CN=([^,]*).*/$1/",
        "listener.name.sasl_ssl.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512,OAUTHBEARER",
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": bearer,
        # A connection then ends with its token.
        "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms": 3_600_000,
        "listener.name.sasl_ssl.plain.sasl.jaas.config": plain,
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": scram,
        "listener.name.sasl_plaintext.sasl.enabled.mechanisms": "SCRAM-SHA-256",
        "listener.name.sasl_plaintext.scram-sha-256.sasl.jaas.config": scram,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
    }
    listeners = {protocol: free_port() for protocol in ("SSL", "SASL_SSL", "SASL_PLAINTEXT")}
    with ApacheKafka(directory, properties=properties, listeners=listeners) as broker:
        add_user(admin_of(broker))
        yield broker


def add_user(admin):
    api = kafka_admin
    for mechanism in (api.ScramMechanism.SCRAM_SHA_256, api.ScramMechanism.SCRAM_SHA_512):
        user = api.UserScramCredentialUpsertion(
            "plant", api.ScramCredentialInfo(mechanism, 4096), PASSWORD.encode()
        )
        admin.alter_user_scram_credentials([user])["plant"].result()
    rights = {"TOPIC": "CREATE READ WRITE DESCRIBE_CONFIGS", "GROUP": "READ", "TRANSACTIONAL_ID": "WRITE"}
    bindings = [
        api.AclBinding(kind, "test-", "PREFIXED", "User:plant", "*", operation, "ALLOW")
        for kind, operations in rights.items()
        for operation in operations.split()
    ]
    for answer in admin.create_acls(bindings).values():
        answer.result()


@pytest.fixture
def provider():
    provider = IdentityProvider(PASSWORD, lifetime_s=20)
    with serving(provider) as provider.url:
        yield provider


@pytest.fixture
def plant_file(secured, provider, files, tmp_path, prefix, monkeypatch):
    monkeypatch.setenv("BRSL_KAFKA_PASSWORD", PASSWORD)
    monkeypatch.setenv("BRSL_KAFKA_CLIENT_SECRET", PASSWORD)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)

    def write(protocol, tables, model=SMALL_MODEL, host="127.0.0.1"):
        tables = tables.replace("PROVIDER", provider.url)
        return write_plant(tmp_path, f"{host}:{secured.listeners[protocol]}", prefix, tables + model)

    return write


def fetch(port, path):
    with suppress(OSError), closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path)
        return connection.getresponse().read().decode()
    return ""


@pytest.mark.slow
def test_scram_with_sha_512(plant_file):
    assert ensure_plant_topics(load_plant(plant_file("SASL_SSL", TLS + sasl("SCRAM-SHA-512")))) == 4


@pytest.mark.parametrize(("compression", "codec"), [("none", 0), ("gzip", 1), ("zstd", 4)])
@pytest.mark.slow
def test_a_token_lets_records_in_with_the_chosen_compression(secured, plant_file, prefix, compression, codec):
    protocol, tables = WAYS["oauth"]
    create_topic(secured, prefix, partitions=1)
    with Publisher(load_plant(plant_file(protocol, f'compression = "{compression}"\n{tables}')).kafka) as out:
        out.send(prefix, b"unit", b"0" * 1000)
    (segment,) = (secured.directory / "data" / f"{prefix}-0").glob("*.log")
    assert segment.read_bytes()[22] & 7 == codec  # the low bits of a record batch's attributes


@pytest.mark.slow
def test_a_worker_goes_on_past_its_tokens_expiry(secured, provider, plant_file, prefix):
    plant = plant_file(*WAYS["oauth"])
    ensure_plant_topics(load_plant(plant))
    with running_worker(plant) as worker, Publisher(load_plant(plant).kafka) as publisher:
        rows, first_row_at = 0, math.inf
        while time.monotonic() < first_row_at + 2 * provider.lifetime_s:
            for channel in ("fuel", "air", "pressure"):
                sample = orjson.dumps({"ts": START + 1000 * rows, "value": rows})
                publisher.send(f"{prefix}.samples.{channel}", b"unit-1", sample)
            publisher.flush()
            rows += 1
            read_json(secured.address, f"{prefix}.predictions", lambda seen, n=rows: len(seen) >= n, 240)
            first_row_at = min(first_row_at, time.monotonic())
            time.sleep(2)
        assert worker.stop() == 0
    assert len(read_json(secured.address, f"{prefix}.predictions")) == rows


@pytest.mark.parametrize("way", [pytest.param(w, marks=[pytest.mark.slow] * (w == "oauth")) for w in WAYS])
@pytest.mark.slow
def test_every_command_works_from_one_configuration(secured, plant_file, tmp_path, prefix, monkeypatch, way):
    if "password_file" in WAYS[way][1]:
        monkeypatch.delenv("BRSL_KAFKA_PASSWORD")
    plant, log = plant_file(*WAYS[way], simulate("tracking", rows=1).plant_toml), tmp_path / "services.log"
    create_topic(secured, f"{prefix}-gateway")
    with Publisher(KafkaSettings(brokers=secured.address)) as publisher:
        publisher.send(f"{prefix}-gateway", b"bridged", orjson.dumps({"tag": "x1", "ts": START, "value": 7}))

    runs = [run_brsl("topics", plant)]
    with (
        running_worker(plant) as worker,
        running_brsl("alarms", plant, log=log) as alarms,
        running_brsl("bridge", plant, "--topic", f"{prefix}-gateway", log=log) as bridge,
    ):
        runs.append(run_brsl("replay", plant, "--benchmark", "tracking-switch", "--rows", 1400))
        read_json(secured.address, f"{prefix}.predictions", lambda seen: len(seen) >= 1400, timeout=240)
        read_json(secured.address, f"{prefix}.samples.x1", lambda seen: {"ts": START, "value": 7} in seen)
        wait_for_text(alarms, log, "x2*x3", timeout=60)
        wait_until(lambda: "unit-1" in fetch(worker.port, "/page/overview.json"), what="the page")
        runs.append(run_brsl("reset", plant, "--unit", "unit-1"))
        wait_for_text(worker, tmp_path / "worker.log", "was reset", timeout=60)
        served = fetch(worker.port, "/metrics") + fetch(worker.port, "/page/overview.json")
        assert [process.stop() for process in (bridge, alarms, worker)] == [0, 0, 0]

    assert [run.stderr for run in runs] == ["", "", ""]
    said = [served, log.read_text(), (tmp_path / "worker.log").read_text(), *(run.stdout for run in runs)]
    assert "s3cret" not in "".join(said)


@pytest.mark.parametrize(
    "words",
    [["topics"], ["worker", "--port", "0"], ["alarms"], ["reset", "--unit", "u"], ["bridge", "--topic", "t"]],
)
@pytest.mark.slow
def test_a_wrong_password_is_refused_and_not_shown(plant_file, tmp_path, words):
    plant = plant_file(*WAYS["plain"])
    done = run_brsl(
        words[0], plant, *words[1:], env={"BRSL_KAFKA_PASSWORD": "hunter2"}, status=2, cwd=tmp_path
    )
    assert "refused the login of 'plant'" in done.stderr
    assert "hunter2" not in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("protocol", "tables", "message"),
    [
        ("SASL_SSL", TLS.replace("ca.pem", "other-ca.pem") + sasl("PLAIN"), "ca_file must have signed"),
        ("SASL_SSL", TLS + sasl("SCRAM-SHA-256"), "refused the login.*SCRAM-SHA-512"),
        ("SASL_SSL", sasl("PLAIN"), "closed a SASL_PLAINTEXT connection"),
        ("SASL_PLAINTEXT", "", "closed a PLAINTEXT connection"),
        ("SASL_PLAINTEXT", TLS + sasl("SCRAM-SHA-256"), "closed a SASL_SSL connection"),
        ("SSL", TLS, "needs certificate_file|closed a SSL connection"),
        ("SSL", TLS.replace("ca.pem", "absent.pem"), "cannot read .*absent.pem"),
        ("SSL", TLS.replace("ca.pem", "password"), "holds no certificate"),
        (
            "SSL",
            TLS + CLIENT_CERTIFICATE.replace('"password"', '"ca.pem"'),
            "an encrypted key needs its password",
        ),
        ("SASL_SSL", TLS + sasl("PLAIN") + 'password_env = "BRSL_UNSET"\n', "BRSL_UNSET is not set"),
        ("SASL_SSL", TLS + OAUTH + 'token_file = "expired-token"\n', "refused the OAUTHBEARER token"),
    ],
)
@pytest.mark.slow
def test_a_configuration_that_does_not_fit_the_broker_says_why(
    plant_file, monkeypatch, protocol, tables, message
):
    monkeypatch.setattr(cluster, "FAILING_TIMEOUT_S", 0)
    with pytest.raises((UserError, RunError), match=message):
        check_plant_topics(load_plant(plant_file(protocol, tables)))


@pytest.mark.slow
def test_a_certificate_for_another_host_is_refused(plant_file):
    with pytest.raises(UserError, match="must name this host"):
        check_plant_topics(load_plant(plant_file(*WAYS["plain"], host="localhost")))


@pytest.mark.slow
def test_a_user_with_no_rights_is_told_so(plant_file):
    plant = load_plant(plant_file("SASL_SSL", TLS + sasl("PLAIN", "guest")))
    with pytest.raises(UserError, match="administrator to allow it"):
        ensure_plant_topics(plant)
    with pytest.raises(UserError, match="this user may describe it"):
        check_plant_topics(plant)


@pytest.mark.parametrize("key", ["password", "password_env", "pasword"])
def test_a_password_in_the_plant_file_is_refused_and_not_shown(key):
    with pytest.raises(UserError, match="password") as refusal:
        parse_plant(sasl("PLAIN") + f'{key} = "hunter2!"' + SMALL_MODEL)
    assert "hunter2" not in str(refusal.value)
