"""First contact with the cluster: a prompt answer, or the cause and the fix."""

import re
import time
from dataclasses import dataclass

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from topics.connection import KafkaSettings
from topics.errors import RunError, UserError

REQUEST_TIMEOUT_S = 30
# A broker that turns us away is given up on sooner than one that is only slow.
FAILING_TIMEOUT_S = 4
SILENT_TIMEOUT_S = 15


@dataclass(frozen=True)
class Cluster:
    admin: AdminClient
    brokers: int
    partitions: dict[str, int]
    """Of every topic that this user may see."""


class Complaints(list[KafkaError]):
    """Also stands in for a logger, as librdkafka tells only its log that a broker hung up."""

    def log(self, _level: int, _format: str, facility: str, _client: str, text: str) -> None:
        if facility == "FAIL" and "Disconnected" in text:
            self.append(KafkaError(KafkaError._TRANSPORT, "Disconnected"))


def connect(settings: KafkaSettings) -> Cluster:
    """Asks about all topics, since asking about one by name can make the broker create it."""
    errors = Complaints()
    admin = AdminClient(
        settings.client_config() | {"error_cb": errors.append, "logger": errors, "log_level": 6}
    )
    started = time.monotonic()
    attempt_s = 0.5
    while True:
        try:
            metadata = admin.list_topics(timeout=attempt_s)
        except KafkaException:
            admin.poll(0)
        else:
            partitions = {name: len(topic.partitions) for name, topic in metadata.topics.items()}
            return Cluster(admin, len(metadata.brokers), partitions)
        refuse_wrong_security(settings, errors)
        if time.monotonic() - started > (FAILING_TIMEOUT_S if errors else SILENT_TIMEOUT_S):
            raise unreachable(settings, errors)
        attempt_s *= 1.5


def plain(error: KafkaError) -> str:
    """librdkafka's words, less its connection name and timings."""
    return re.sub(r"^\S+/(bootstrap|-?\d+): | \(after \d+ms in state.*", "", error.str())


def refuse_wrong_security(settings: KafkaSettings, errors: list[KafkaError]) -> None:
    for error in errors:
        if error.code() == KafkaError._AUTHENTICATION and settings.sasl:
            login, suspects = settings.sasl.refusal()
            raise UserError(
                f"Kafka at {settings.address} refused {login}: {plain(error)}. "
                f"Check {suspects}, and that the port expects SASL."
            )
        if error.code() == KafkaError._SSL and re.search("verif|alert", error.str()):
            raise UserError(
                f"TLS with Kafka at {settings.address} failed: {plain(error)}. In [kafka.tls], ca_file must "
                "have signed the broker's certificate, which must name this host; "
                "a broker that asks for a client's certificate needs certificate_file and key_file."
            )


def unreachable(settings: KafkaSettings, errors: list[KafkaError]) -> RunError:
    causes = [plain(error) for error in errors if error.code() != KafkaError._ALL_BROKERS_DOWN]
    if any(re.search("Disconnected|SSL|Invalid response size|Receive failed", cause) for cause in causes):
        return RunError(
            f"cannot reach Kafka at {settings.address}: it closed a {settings.security_protocol} connection. "
            "Check that this is Kafka's port, and that the plant file's [kafka.tls] and [kafka.sasl] fit it."
        )
    return RunError(
        f"cannot reach Kafka at {settings.address}: {causes[-1] if causes else 'no answer'}. Start one with "
        "`brsl broker`, or give yours as `brokers` under [kafka] in the plant file, or in BRSL_BROKERS."
    )
