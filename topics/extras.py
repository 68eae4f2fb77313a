"""Libraries that only some plants need."""

from importlib.util import find_spec

from topics.errors import UserError

MODULES = {
    "registry": ("authlib", "cachetools", "fastavro", "google.protobuf", "google.type", "grpc_tools"),
    "sparkplug": ("google.protobuf",),
    "msk": ("aws_msk_iam_sasl_signer",),
}


def require_extra(extra: str, wanted_by: str) -> None:
    try:
        installed = all(map(find_spec, MODULES[extra]))
    except ModuleNotFoundError:
        installed = False
    if not installed:
        raise UserError(
            f"{wanted_by} needs libraries that are not installed. Add brsl's extra `{extra}`: "
            f"pip install 'brsl[{extra}]', or pip install '.[{extra}]' in a checkout."
        )
