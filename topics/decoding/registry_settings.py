"""The plant file's `schema_registry`: a URL, or a table with its TLS and login."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import Field, field_validator, model_validator

from topics.extras import require_extra
from topics.security import (
    FilePath,
    TlsSettings,
    VariableName,
    check_web_address,
    read_secret,
    refuse_written,
)

if TYPE_CHECKING:
    from topics.decoding.registry import Registry

PASSWORD_VARIABLE = "BRSL_REGISTRY_PASSWORD"


class RegistrySettings(TlsSettings):
    table: ClassVar[str] = "kafka.schema_registry"
    url: str
    username: str | None = Field(None, pattern="^[^:]+$")
    password_env: VariableName | None = None
    password_file: FilePath | None = None

    @model_validator(mode="before")
    @classmethod
    def read_url_or_table(cls, table: Any) -> Any:
        refuse_written(table, "password", PASSWORD_VARIABLE)
        return {"url": table} if isinstance(table, str) else table

    @field_validator("url")
    @classmethod
    def check_urls(cls, urls: str) -> str:
        return ",".join(check_web_address(url.strip()) for url in urls.split(","))

    @model_validator(mode="after")
    def check_login(self) -> Self:
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        if (self.password_env or self.password_file) and not self.username:
            raise ValueError("a password needs username")
        if (self.ca_file or self.certificate_file) and not self.url.startswith("https"):
            raise ValueError("ca_file and certificate_file need a URL that starts with https")
        return self

    def client_config(self) -> dict[str, str]:
        """For confluent-kafka's SchemaRegistryClient. It holds secrets: never log it."""
        config = {"url": self.url}
        if "https:" in self.url:
            tls = super().client_config().items()
            config |= {key: text for key, text in tls if text != "probe" and "algorithm" not in key}
        if self.username:
            variable = self.password_env or PASSWORD_VARIABLE
            password = read_secret(f"{self.table}.password", variable, self.password_file)
            config["basic.auth.user.info"] = f"{self.username}:{password}"
        return config

    @cached_property
    def registry(self) -> "Registry":
        """One for the process, so that its partitions share the schemas."""
        require_extra("registry", "schema_registry under [kafka]")
        from topics.decoding.registry import Registry

        return Registry(self.url, self.client_config())
