"""How to reach Kafka: the plant file's `[kafka]` table, for each of the client libraries."""

import os
import re
from typing import Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from topics.decoding.registry_settings import RegistrySettings
from topics.errors import UserError
from topics.oauth import OAuthSettings
from topics.plant_tables import PlantTable
from topics.security import SaslSettings, TlsSettings

BUILTIN_CLUSTER_VARIABLE = "BRSL_BUILTIN_CLUSTER"
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER")
BROKER = re.compile(r"(?P<host>[\w.-]+|\[[0-9A-Fa-f:.]+\])(?::(?P<port>[0-9]{1,5}))?")


def on_builtin_cluster() -> bool:
    """librdkafka's built-in cluster cannot create or describe topics; it makes one when asked about it."""
    return os.environ.get(BUILTIN_CLUSTER_VARIABLE) == "1"


def tidy_brokers(text: str) -> str:
    """The list in the one spelling that every client library reads alike."""
    brokers = [BROKER.fullmatch(part.strip()) for part in text.strip().strip(",").split(",")]
    if not all(broker and 0 < int(broker["port"] or 9092) < 65536 for broker in brokers):
        # The text is not quoted, as it could be a URL with a password in it.
        raise ValueError('must be HOST:PORT with no scheme, or several, as in "kafka-1:9092,kafka-2:9092"')
    return ",".join(f"{broker['host']}:{broker['port'] or 9092}" for broker in brokers if broker)


class KafkaSettings(PlantTable):
    brokers: str = "localhost:9092"
    prefix: str = Field("brsl", max_length=100)
    partitions: int = Field(4, ge=1, le=10_000)
    replication: int | None = Field(None, ge=1, le=100)
    partitioner: Literal["murmur2", "fnv1a", "crc32"] = "murmur2"
    compression: Literal["none", "gzip", "snappy", "lz4", "zstd"] = "lz4"
    tls: TlsSettings | None = None
    sasl: SaslSettings | OAuthSettings | None = None
    schema_registry: RegistrySettings | None = None

    @field_validator("sasl", mode="plain")
    @classmethod
    def read_by_mechanism(cls, table: Any, info: ValidationInfo) -> SaslSettings | OAuthSettings | None:
        """A plain union would report each fault twice, once for either kind of table."""
        if table is None or isinstance(table, SaslSettings | OAuthSettings):
            return table
        mechanism = table.get("mechanism") if isinstance(table, dict) else None
        if mechanism not in (None, *MECHANISMS):
            raise ValueError(f"mechanism must be one of {', '.join(MECHANISMS)}")
        kind = OAuthSettings if mechanism == "OAUTHBEARER" else SaslSettings
        return kind.model_validate(table, context=info.context)

    @field_validator("brokers")
    @classmethod
    def check_brokers(cls, brokers: str) -> str:
        return tidy_brokers(brokers)

    @field_validator("prefix")
    @classmethod
    def check_prefix(cls, prefix: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]*", prefix):
            raise ValueError("must start with a letter or digit, and hold only those, '.', '_' and '-'")
        return prefix

    @property
    def address(self) -> str:
        try:
            return tidy_brokers(os.environ.get("BRSL_BROKERS") or self.brokers)
        except ValueError as error:
            raise UserError(f"BRSL_BROKERS {error}.") from None

    @property
    def security_protocol(self) -> str:
        return ("SASL_" if self.sasl else "") + ("SSL" if self.tls else "PLAINTEXT")

    def client_config(self) -> dict[str, Any]:
        """For confluent-kafka. It holds secrets: never log it."""
        config: dict[str, Any] = {
            "bootstrap.servers": self.address,
            "client.id": "brsl",
            "security.protocol": self.security_protocol,
            "allow.auto.create.topics": on_builtin_cluster(),
            "enable.metrics.push": False,
            "socket.keepalive.enable": True,
            # Failures reach the user as messages of our own.
            "log_level": 2,
        }
        if self.tls:
            config |= self.tls.client_config()
        if self.sasl:
            config |= self.sasl.client_config()
        return config

    def aiokafka_config(self) -> dict[str, Any]:
        """Keyword arguments for an aiokafka client. They hold secrets: never log them."""
        config: dict[str, Any] = {
            "bootstrap_servers": self.address.split(","),
            "security_protocol": self.security_protocol,
            "ssl_context": self.tls.context() if self.tls else None,
        }
        if self.sasl:
            config |= self.sasl.aiokafka_config()
        return config
