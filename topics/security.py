"""The plant file's `[kafka.tls]` and `[kafka.sasl]` tables. They only say where a secret is."""

import os
import re
import ssl
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from topics.errors import UserError
from topics.plant_tables import PlantTable

PASSWORD_VARIABLE = "BRSL_KAFKA_PASSWORD"


def beside_plant_file(path: str, info: ValidationInfo) -> str:
    return os.path.join((info.context or {}).get("directory", ""), os.path.expanduser(path))


def check_variable_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(f'must be the name of an environment variable, as in "{PASSWORD_VARIABLE}"')
    return name


def check_web_address(url: str) -> str:
    # The text is never quoted, as it could hold a password.
    if "@" in url:
        raise ValueError("must not hold a login; secrets are named by the table's _env and _file keys")
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    if not sound or not re.fullmatch("[!-~]+", url):
        raise ValueError('must be a URL, as in "https://host:8081"')
    return url


WebAddress = Annotated[str, AfterValidator(check_web_address)]
FilePath = Annotated[str, Field(min_length=1), AfterValidator(beside_plant_file)]
VariableName = Annotated[str, AfterValidator(check_variable_name)]


def read_file(path: str, key: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}. Correct {key} in the plant file.") from None


def read_secret(key: str, variable: str | None, path: str | None, what: str = "password") -> str | None:
    """The secret that `KEY_env` or `KEY_file` points to."""
    if path:
        secret = read_file(path, f"{key}_file").decode("utf-8-sig", "replace").rstrip("\r\n")
        if not secret or "\0" in secret or "\ufffd" in secret:
            raise UserError(f"{path} ({key}_file) is empty or not UTF-8. Put the {what} alone in it.")
        return secret
    if variable and not os.environ.get(variable):
        raise UserError(
            f"the environment variable {variable} is not set. Put the {what} in it, "
            f"or name a file that holds it with {key}_file in the plant file."
        )
    return os.environ[variable] if variable else None


def refuse_written(table: Any, key: str, variable: str) -> None:
    if isinstance(table, dict) and key in table:
        raise ValueError(
            f"a {key} does not belong in the plant file; put it in {variable}, "
            f"or say where it is with {key}_env or {key}_file"
        )


def trusting(ca_file: str | None, table: str) -> ssl.SSLContext:
    if ca_file:
        read_file(ca_file, f"{table}.ca_file")
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError:
        raise UserError(
            f"{ca_file} ({table}.ca_file) holds no certificate. Give one in PEM format."
        ) from None
    # Python 3.13 turns this on; librdkafka does not, and every command must accept the same brokers.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


class TlsSettings(PlantTable):
    """The server's certificate and host name are always verified."""

    table: ClassVar[str] = "kafka.tls"
    ca_file: FilePath | None = None
    certificate_file: FilePath | None = None
    key_file: FilePath | None = None
    key_password_env: VariableName | None = None
    key_password_file: FilePath | None = None

    @model_validator(mode="after")
    def check_pairs(self) -> Self:
        if bool(self.certificate_file) != bool(self.key_file):
            raise ValueError("give both certificate_file and key_file, or neither")
        if self.key_password_env and self.key_password_file:
            raise ValueError("give key_password_env or key_password_file, not both")
        return self

    def key_password(self) -> str | None:
        return read_secret(f"{self.table}.key_password", self.key_password_env, self.key_password_file)

    def context(self) -> ssl.SSLContext:
        context = trusting(self.ca_file, self.table)
        for key in ("certificate_file", "key_file"):
            if path := getattr(self, key):
                read_file(path, f"{self.table}.{key}")
        if self.certificate_file:
            try:
                # With no password at all, OpenSSL would prompt for one on the terminal.
                context.load_cert_chain(self.certificate_file, self.key_file, self.key_password() or "")
            except ssl.SSLError:
                raise UserError(
                    f"cannot load the certificate {self.certificate_file} with the key {self.key_file}. "
                    "They must be a pair in PEM format; an encrypted key needs its password, "
                    f"through {self.table}.key_password_env or key_password_file."
                ) from None
        return context

    def client_config(self) -> dict[str, str]:
        self.context()  # explains a wrong file better than librdkafka does
        config = {
            "ssl.ca.location": self.ca_file or ssl.get_default_verify_paths().cafile or "probe",
            "ssl.certificate.location": self.certificate_file,
            "ssl.key.location": self.key_file,
            "ssl.key.password": self.key_password(),
            "ssl.endpoint.identification.algorithm": "https",
        }
        return {key: value for key, value in config.items() if value}


class SaslSettings(PlantTable):
    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]
    username: str = Field(min_length=1)
    password_env: VariableName | None = None
    password_file: FilePath | None = None

    @model_validator(mode="before")
    @classmethod
    def refuse_written_password(cls, table: Any) -> Any:
        refuse_written(table, "password", PASSWORD_VARIABLE)
        return table

    @model_validator(mode="after")
    def check_one_source(self) -> Self:
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        return self

    def password(self) -> str:
        variable = self.password_env or PASSWORD_VARIABLE
        return read_secret("kafka.sasl.password", variable, self.password_file) or ""

    def client_config(self) -> dict[str, Any]:
        return {
            "sasl.mechanism": self.mechanism,
            "sasl.username": self.username,
            "sasl.password": self.password(),
        }

    def aiokafka_config(self) -> dict[str, Any]:
        return {
            "sasl_mechanism": self.mechanism,
            "sasl_plain_username": self.username,
            "sasl_plain_password": self.password(),
        }

    def refusal(self) -> tuple[str, str]:
        """What a broker refused, and what to check."""
        return f"the login of {self.username!r}", "the mechanism, username and password of [kafka.sasl]"
