"""Sort Kafka's errors into those that time may heal and those that need an operator."""

from confluent_kafka import KafkaError

from topics.errors import UserError

DENIED = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
}
TOO_LARGE = {KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE}
FENCED = {KafkaError._FENCED, KafkaError.PRODUCER_FENCED, KafkaError.INVALID_PRODUCER_EPOCH}


class Setback(Exception):
    """What is in memory can no longer be made durable; the way on is from the last checkpoint."""


def failure(error: KafkaError, doing: str) -> Exception:
    """`doing` completes "could not ...", as in "write to brsl.state"."""
    if error.code() in DENIED:
        return UserError(f"could not {doing}: {error.str()}. Grant the ACLs listed in docs/security.md.")
    if error.code() in TOO_LARGE:
        return UserError(f"could not {doing}: {error.str()}. Raise the topic's max.message.bytes.")
    if error.code() == KafkaError.INVALID_TRANSACTION_TIMEOUT:
        return UserError(
            "--delivery-timeout is above the broker's transaction.max.timeout.ms; choose a shorter one"
        )
    if error.code() == KafkaError.INVALID_PRODUCER_ID_MAPPING:
        return Setback(
            f"could not {doing}: the partition was idle for longer than the brokers' "
            "transactional.id.expiration.ms. Nothing is lost"
        )
    if error.code() in FENCED:
        return Setback(f"could not {doing}: another worker has taken it over, or the write timed out")
    return Setback(f"could not {doing}: {error.str()}")
