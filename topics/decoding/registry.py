"""A Schema Registry's schemas, fetched by a thread so that no reader of Kafka blocks on it."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from uuid import UUID

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from topics.decoding.decoder import SchemaPending
from topics.decoding.schemas import Reader, reader_for
from topics.samples import BadRecord

REQUEST_TIMEOUT_S = 10
RETRY_S = 1.0
REPEAT_WARNING_S = 60.0
# A schema may be imported into the registry later, and garbage may name any number of ids.
UNKNOWN_KEPT_S = 300.0
NOT_FOUND_CODES = (40401, 40402, 40403)

SchemaId = int | UUID

log = logging.getLogger("brsl.registry")


class Refusal(NamedTuple):
    reason: str
    detail: str
    until: float


class Registry:
    def __init__(self, url: str, config: dict[str, str]) -> None:
        self._url = url
        self._client = SchemaRegistryClient({**config, "timeout": REQUEST_TIMEOUT_S, "max.retries": 0})
        self._readers: dict[SchemaId, Reader] = {}
        self._refusals: dict[SchemaId, Refusal] = {}
        self._wanted: dict[SchemaId, None] = {}
        self._lock, self._fetching, self._warned_at = threading.Lock(), False, 0.0
        self.trouble: str | None = None
        """Why records wait, while the registry gives no answer that can be believed."""

    def reader(self, schema_id: SchemaId) -> Reader:
        """Never blocks. Raises SchemaPending until the registry has answered, or BadRecord."""
        if reader := self._readers.get(schema_id):
            return reader
        if (refusal := self._refusals.get(schema_id)) and time.monotonic() < refusal.until:
            raise BadRecord(refusal.reason, refusal.detail)
        with self._lock:
            self._wanted[schema_id] = None
            if not self._fetching:
                self._fetching = True
                threading.Thread(target=self._fetch_wanted, name="schema-registry", daemon=True).start()
        raise SchemaPending

    def _fetch_wanted(self) -> None:
        while True:
            with self._lock:
                wanted = list(self._wanted)
                if not wanted:
                    self._fetching = False
                    return
            now = time.monotonic()
            self._refusals = {key: kept for key, kept in self._refusals.items() if kept.until > now}
            failures = [failure for schema_id in wanted if (failure := self._fetch(schema_id))]
            self._report(failures[0] if failures else None)
            if failures:
                time.sleep(RETRY_S)

    def _fetch(self, schema_id: SchemaId) -> Exception | None:
        try:
            self._readers[schema_id] = self._load(schema_id)
        except BadRecord as problem:
            detail = f"schema {schema_id}: {problem.detail}"
            self._refusals[schema_id] = Refusal(problem.reason, detail, time.monotonic() + UNKNOWN_KEPT_S)
        except Exception as failure:
            return failure
        with self._lock:
            del self._wanted[schema_id]
        return None

    def _load(self, schema_id: SchemaId) -> Reader:
        client = self._client
        if isinstance(schema_id, UUID):
            schema = self._ask("it", client.get_schema_by_guid, str(schema_id))
        else:
            schema = self._ask("it", client.get_schema, schema_id)
        references: dict[str, str] = {}
        # A JSON record needs no schema to be read, so a `$ref` is never followed.
        if schema.schema_type != "JSON":
            self._add_references(schema, references, set())
        return reader_for(schema.schema_type or "AVRO", schema.schema_str or "", references)

    def _add_references(self, schema: Schema, texts: dict[str, str], seen: set[str]) -> None:
        """By name, each after those that it needs. All come from the registry, whatever their names say."""
        for reference in schema.references or ():
            name, subject, version = str(reference.name), reference.subject, reference.version
            if name not in seen:
                seen.add(name)
                what = f"its reference {name!r}"
                inner = self._ask(what, self._client.get_version, subject, version, True).schema
                self._add_references(inner, texts, seen)
                texts[name] = inner.schema_str

    def _ask(self, what: str, request: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return request(*arguments)
        except SchemaRegistryError as error:
            if error.http_status_code != 404:
                raise
            # A wrong path or a proxy says 404 as well, and would turn every record into a dead letter.
            if error.error_code not in NOT_FOUND_CODES and not isinstance(self._client.get_subjects(), list):
                raise
        raise BadRecord(
            "unknown-schema",
            f"the Schema Registry lacks {what}; check that schema_registry is the producer's registry",
        )

    def _report(self, failure: Exception | None) -> None:
        if failure is None:
            if self.trouble:
                log.warning("the Schema Registry answers again")
            self.trouble = None
            return
        trouble = f"records wait for the Schema Registry at {self._url}, which {explain(failure)}"
        if trouble != self.trouble or time.monotonic() - self._warned_at > REPEAT_WARNING_S:
            self._warned_at = time.monotonic()
            log.error("%s", trouble)
        self.trouble = trouble


def explain(failure: Exception) -> str:
    if not isinstance(failure, SchemaRegistryError):
        if "SSL" in str(failure):
            return f"fails at TLS ({failure}); check ca_file and certificate_file in [kafka.schema_registry]"
        return f"gives no usable answer ({type(failure).__name__}: {str(failure)[:200]})"
    status = failure.http_status_code
    if status in (401, 403):
        return f"refuses the login ({status}); check username and the password in [kafka.schema_registry]"
    if status < 500 and status != 429:
        return f"answers {status}; check the URL, whose path is /apis/ccompat/v6 or v7 for Apicurio"
    return f"answers {status}"
