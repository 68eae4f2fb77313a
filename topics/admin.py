"""Create topics, and check that those which exist cannot lose or split data."""

import sys
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import ConfigResource, NewTopic, ResourceType  # type: ignore[attr-defined]

from topics.cluster import REQUEST_TIMEOUT_S, Cluster, connect
from topics.connection import KafkaSettings, on_builtin_cluster
from topics.errors import RunError, UserError

DENIED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED)
REFUSED = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG, KafkaError.TOPIC_EXCEPTION)
# How clusters that speak only part of the protocol turn a request down.
UNSUPPORTED = (KafkaError.INVALID_REQUEST, KafkaError.UNSUPPORTED_VERSION, KafkaError._UNSUPPORTED_FEATURE)

ASK_AGAIN_S = 0.1

Configs = dict[str, dict[str, object]]
"""Settings, by topic."""


@dataclass(frozen=True)
class TopicSpec:
    name: str
    copartitioned: bool = False
    """A unit's records must have the same partition number on all such topics."""
    foreign: bool = False
    """A gateway's own topic: checked, never created."""
    compacted: bool = False
    needed_bytes: int = 0
    """The least `max.message.bytes` that works."""
    config: Mapping[str, object] = field(default_factory=dict)
    """Used only to create it, and left out where the cluster refuses it."""
    keeps_all: bool = False
    """Its records should never be deleted by age."""
    gateway_format: str | None = None


@dataclass(frozen=True)
class TopicLayout:
    partitions: int
    """Of the copartitioned topics."""
    created: tuple[str, ...]


def ensure_topics(settings: KafkaSettings, specs: Sequence[TopicSpec]) -> TopicLayout:
    """Creates those that are missing, once the others have passed. Never alters a topic."""
    cluster = connect(settings)
    if on_builtin_cluster():
        return TopicLayout(touch_topics(cluster, specs), ())
    missing = [spec for spec in specs if spec.name not in cluster.partitions]
    refuse_missing(settings, [spec for spec in missing if spec.foreign])
    partitions = check_existing(cluster, specs) or settings.partitions
    if partitions != settings.partitions and "partitions" in settings.model_fields_set:
        raise UserError(
            f"the plant file asks for {settings.partitions} partitions, but its topics have {partitions}. "
            f"A change would part units from their state: set partitions = {partitions}, or use a new "
            "prefix, and take the state along with `brsl state export` and `brsl state import`."
        )
    if missing:
        create(cluster, missing, partitions, replication_factor(settings, cluster))
        # Checked again, as a producer may have had the broker create one first, with other settings.
        cluster = wait_until_listed(settings, missing)
        check_existing(cluster, specs)
    warn_of_retention(cluster, [spec.name for spec in specs if spec.keeps_all])
    warn_of_gateway_losses(cluster, specs)
    return TopicLayout(partitions, tuple(spec.name for spec in missing))


def check_topics(settings: KafkaSettings, specs: Sequence[TopicSpec]) -> int:
    """The partition count of the copartitioned topics, once every topic has passed."""
    cluster = connect(settings)
    if on_builtin_cluster():
        return touch_topics(cluster, specs)
    refuse_missing(settings, [spec for spec in specs if spec.name not in cluster.partitions])
    warn_of_gateway_losses(cluster, specs)
    return check_existing(cluster, specs) or settings.partitions


def touch_topics(cluster: Cluster, specs: Sequence[TopicSpec]) -> int:
    answers = [cluster.admin.list_topics(s.name, timeout=REQUEST_TIMEOUT_S).topics[s.name] for s in specs]
    return len(answers[0].partitions)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return ", ".join(names[:3]) + more


def refuse_missing(settings: KafkaSettings, missing: Sequence[TopicSpec]) -> None:
    if not missing:
        return
    foreign = [spec.name for spec in missing if spec.foreign]
    fix = (
        "It belongs to a gateway: create it or start the gateway, or correct the name"
        if foreign
        else "Run `brsl topics` with this plant file"
    )
    hidden = ", or check that this user may describe it" if settings.sasl or settings.tls else ""
    names = listed(foreign or [spec.name for spec in missing])
    raise UserError(f"Kafka at {settings.address} has no topic {names}. {fix}{hidden}.")


def check_existing(cluster: Cluster, specs: Sequence[TopicSpec]) -> int | None:
    existing = [spec for spec in specs if spec.name in cluster.partitions]
    counts = {spec.name: cluster.partitions[spec.name] for spec in existing if spec.copartitioned}
    configs = describe(cluster, [spec.name for spec in existing])
    faults = partition_faults(counts)
    for spec in existing:
        faults += config_faults(spec, configs[spec.name]) if spec.name in configs else []
    if faults:
        raise UserError("\n".join(faults))
    return next(iter(counts.values()), None)


def partition_faults(counts: Mapping[str, int]) -> list[str]:
    tally = Counter(counts.values())
    if len(tally) < 2:
        return []
    groups = [
        f"{count} on {listed([name for name in counts if counts[name] == count])}"
        for count, _ in tally.most_common()
    ]
    return [
        f"the topics' partition counts differ ({'; '.join(groups)}), so a unit's channels would reach "
        "different workers. Delete the odd ones and run `brsl topics`, or use a new prefix; "
        "a gateway's topic can go through `brsl bridge` instead."
    ]


def config_faults(spec: TopicSpec, config: Mapping[str, str]) -> list[str]:
    def fault(what: str, setting: str) -> str:
        return (
            f"the topic {spec.name} {what}. Fix it with: "
            f"kafka-configs.sh --bootstrap-server BROKER --alter --topic {spec.name} --add-config {setting}"
        )

    faults = []
    policy = config.get("cleanup.policy")
    if policy and spec.compacted and policy != "compact":
        why = f"has cleanup.policy={policy}, which would delete the only record of a quiet unit"
        faults.append(fault(why, "cleanup.policy=compact"))
    if policy and not spec.compacted and "compact" in policy and spec.gateway_format != "umh":
        faults.append(
            fault("is compacted, which keeps only each unit's last record", "cleanup.policy=delete")
        )
    limit = int(config.get("max.message.bytes") or spec.needed_bytes)
    if limit < spec.needed_bytes:
        why = f"takes records of only {limit} bytes"
        faults.append(fault(why, f"max.message.bytes={spec.needed_bytes}"))
    return faults


def warn_of_retention(cluster: Cluster, names: Sequence[str]) -> None:
    for name, config in describe(cluster, names).items():
        if (retention_ms := int(config.get("retention.ms") or -1)) >= 0:
            warn(
                f"{name} keeps records for {retention_ms / 86_400_000:.3g} days, so a new reader misses "
                "an older condition that still stands; raise its retention.ms as far as is allowed"
            )


def warn_of_gateway_losses(cluster: Cluster, specs: Sequence[TopicSpec]) -> None:
    formats = {spec.name: spec.gateway_format for spec in specs if spec.gateway_format in ("telegraf", "umh")}
    for name, config in describe(cluster, list(formats)).items():
        if formats[name] == "umh" and "compact" in (config.get("cleanup.policy") or ""):
            warn(
                f"{name} is compacted, so a bridge that is stopped or behind finds only each tag's last "
                "value; set its min.compaction.lag.ms to the longest stop that should lose nothing"
            )
        by_sender = config.get("message.timestamp.type") == "CreateTime"
        if formats[name] == "telegraf" and by_sender and config.get("retention.ms") != "-1":
            warn(
                f"{name} dates records as their sender does, so Kafka may delete what Telegraf back-fills "
                'before it is read; set producer_timestamp = "now" in Telegraf, or the topic\'s '
                "message.timestamp.type=LogAppendTime, which also ends this warning"
            )


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def describe(cluster: Cluster, names: Sequence[str]) -> dict[str, dict[str, str]]:
    """Of topics that one broker has listed. The broker that answers here may not have heard of them yet."""
    configs: dict[str, dict[str, str]] = {}
    unread, denied, deadline = list(names), list[str](), time.monotonic() + REQUEST_TIMEOUT_S
    while unread:
        resources, unread = [ConfigResource(ResourceType.TOPIC, name) for name in unread], []
        for resource, answer in cluster.admin.describe_configs(
            resources, request_timeout=REQUEST_TIMEOUT_S
        ).items():
            try:
                configs[resource.name] = {key: entry.value for key, entry in answer.result().items()}
            except KafkaException as failure:
                error = failure.args[0]
                if error.code() in DENIED + UNSUPPORTED:
                    denied.append(resource.name)
                elif error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART and time.monotonic() < deadline:
                    unread.append(resource.name)
                else:
                    raise RunError(
                        f"cannot read the settings of the topic {resource.name}: {error.str()}. "
                        "Check that the brokers' advertised addresses can be reached from here."
                    ) from None
        if unread:
            time.sleep(ASK_AGAIN_S)
    if denied:
        warn(f"the settings of {listed(denied)} were not checked; allow this user DescribeConfigs")
    return configs


def replication_factor(settings: KafkaSettings, cluster: Cluster) -> int:
    if settings.replication and settings.replication > cluster.brokers:
        raise UserError(
            f"the plant file asks for replication = {settings.replication}, but the cluster has "
            f"{cluster.brokers} broker(s). Lower it, or start more brokers."
        )
    return settings.replication or min(3, cluster.brokers)


def create(cluster: Cluster, specs: Sequence[TopicSpec], partitions: int, replication: int) -> None:
    def attempt(configs: Configs, *, validate_only: bool = False) -> dict[str, KafkaError]:
        requests = [
            NewTopic(name, partitions, replication, config={key: str(value) for key, value in config.items()})
            for name, config in configs.items()
        ]
        answers = cluster.admin.create_topics(
            requests, request_timeout=REQUEST_TIMEOUT_S, validate_only=validate_only
        )
        errors = {name: failure.args[0] for name, each in answers.items() if (failure := each.exception())}
        return {name: each for name, each in errors.items() if each.code() != KafkaError.TOPIC_ALREADY_EXISTS}

    needed: Configs = {spec.name: {"cleanup.policy": "compact"} if spec.compacted else {} for spec in specs}
    usual = {"cleanup.policy": "delete", "min.insync.replicas": 2 if replication >= 3 else 1}
    wanted: Configs = {spec.name: {**usual, **spec.config, **needed[spec.name]} for spec in specs}
    errors = attempt(wanted)
    if errors and all(error.code() in REFUSED + UNSUPPORTED for error in errors.values()):
        # A refusal need not name its setting, so each is tried in turn.
        taken = {name: needed[name] for name in errors}
        for key in dict.fromkeys(key for name in taken for key in wanted[name]):
            trial = {name: {**taken[name], key: wanted[name][key]} for name in taken if key in wanted[name]}
            refused = attempt(trial, validate_only=True)
            taken |= {name: config for name, config in trial.items() if name not in refused}
        if not (errors := attempt(taken)):
            warn_of_left_out({name: wanted[name].keys() - config.keys() for name, config in taken.items()})
    for name, error in errors.items():
        cause = f"cannot create the topic {name}: {error.str().rstrip('.')}."
        if error.code() in DENIED + REFUSED + UNSUPPORTED:
            raise UserError(f"{cause} Ask the cluster's administrator to allow it or create it.")
        raise RunError(f"{cause} Run `brsl topics` again once the cluster is healthy.")


def warn_of_left_out(keys_by_topic: Mapping[str, set[str]]) -> None:
    for key in sorted(set().union(*keys_by_topic.values())):
        names = [name for name, keys in keys_by_topic.items() if key in keys]
        warn(f"the cluster refused {key} for {listed(names)}; its own value is used")


def wait_until_listed(settings: KafkaSettings, specs: Sequence[TopicSpec]) -> Cluster:
    """Brokers hear of a new topic a little after the controller has accepted it."""
    deadline = time.monotonic() + REQUEST_TIMEOUT_S
    while time.monotonic() < deadline:
        cluster = connect(settings)
        if all(cluster.partitions.get(spec.name) for spec in specs):
            return cluster
        time.sleep(ASK_AGAIN_S)
    raise RunError("Kafka accepted the new topics but does not list them yet. Run `brsl topics` again.")
