"""One plant on Kafka, with its feed, its workers and the ledger of their outputs."""

import itertools
from contextlib import closing, contextmanager
from functools import cached_property

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource

from app.plant import load_plant
from app.plant.topic_specs import ensure_plant_topics, plant_topics
from app.worker.checkpoint.bookmark import BOOKMARK_KEY, Bookmark
from tests.faults.cluster import ThreeBrokers
from tests.faults.history import NIMBLE_CLIENT, Feed
from tests.faults.ledger import QUIET_S, Ledger
from tests.faults.worker_process import WorkerProcess
from tests.support.kafka import wait_until, write_plant

SESSION_TIMEOUT_S = 3
DELIVERY_TIMEOUT_S = 5
QUICK = [
    "--checkpoint-every=1s",
    f"--session-timeout={SESSION_TIMEOUT_S}s",
    f"--delivery-timeout={DELIVERY_TIMEOUT_S}s",
]


class Site:
    def __init__(self, broker, directory, prefix, history, kafka_keys="", address=None):
        self.broker, self.directory, self.history = broker, directory, history
        text = f"{kafka_keys}\n{history.plant_toml}"
        self.plant_file = write_plant(directory, address or broker.address, prefix, text)
        self.plant = load_plant(self.plant_file)
        self.partitions = ensure_plant_topics(self.plant)
        self.feed = Feed(self.plant, history)
        self.workers = []
        self.dead_letters = 0
        self.quiet_s, self.forks = QUIET_S, lambda: False
        self.is_replicated = isinstance(broker, ThreeBrokers)
        self._prefixes = (f"{prefix}-{number}" for number in itertools.count(2))
        self._last_bookmarks = {}  # by partition: the last one checked, as its offset and its progress

    @cached_property
    def ledger(self):
        return Ledger(self.plant, self.partitions, self.history.backtest(self.plant_file, self.directory))

    @property
    def admin(self):
        """A new one each time, as an old one may hang after a broker's restart. Its calls need it kept."""
        self._admin = AdminClient(
            self.plant.kafka.client_config() | {"log_level": 0, "reconnect.backoff.max.ms": 500}
        )
        return self._admin

    def new_worker(self, *flags):
        name = f"worker-{len(self.workers) + 1}"
        self.workers.append(
            WorkerProcess(self.plant_file, self.directory, name, [*QUICK, *flags], forks=self.forks)
        )
        return self.workers[-1]

    @property
    def running(self):
        return [worker for worker in self.workers if worker.process]

    def check_alive(self):
        for worker in self.running:
            worker.check_alive()

    def stop_workers(self):
        for worker in self.running:
            worker.stop()
        for worker in self.workers:
            assert not worker.log_file.exists() or "Traceback" not in worker.log, worker.log_file

    def restart_from_changelog(self):
        for worker in self.running:
            worker.kill()
            worker.wipe()
        self.workers[0].start()

    def wait_for_brokers(self):
        if self.is_replicated:
            self.broker.wait_until_whole()

    def new_prefix(self):
        return next(self._prefixes)

    def move(self, partitions):
        """To new topics, once all that the stopped workers left on the old ones is checked."""
        self.ledger.read_to_the_end()
        self.check_changelog_never_goes_back()
        self.delete_topics()
        text = f"partitions = {partitions}\n{self.history.plant_toml}"
        write_plant(self.directory, self.broker.address, self.new_prefix(), text)
        self.plant = self.feed.plant = load_plant(self.plant_file)
        self.partitions = ensure_plant_topics(self.plant)
        self.feed.producer = self.feed.new_producer()
        self.ledger.follow(self.plant, self.partitions)
        self._last_bookmarks = {}

    def delete_topics(self):
        for deletion in self.admin.delete_topics([spec.name for spec in plant_topics(self.plant)]).values():
            deletion.result(60)

    def settle(self):
        """Wait until every record of the rows sent so far has come, and none that backtest did not make."""
        through_ts = self.history.ts[self.feed.sent_rows - 1]
        self.ledger.wait_for(through_ts, self.dead_letters, self.check_alive, quiet_s=self.quiet_s)

    def wait_until_shared(self):
        def shared():
            if any(worker.request("/readyz")[0] != 200 for worker in self.running):
                return False
            counts = [worker.metric("partitions") for worker in self.running]
            return sum(counts) == self.partitions and all(counts)

        wait_until(shared, 300, "the workers to share the partitions")

    def configure_topic(self, topic, settings):
        entries = [
            ConfigEntry(k, str(v), incremental_operation=AlterConfigOpType.SET) for k, v in settings.items()
        ]
        resource = ConfigResource("topic", topic, incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result(60)

    def changelog(self, partition, start=OFFSET_BEGINNING):
        """The committed records of one partition of the changelog."""
        config = {
            "group.id": "audit",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            **NIMBLE_CLIENT,
        }
        with closing(
            Consumer(self.plant.kafka.client_config() | config | {"fetch.wait.max.ms": 10})
        ) as consumer:
            consumer.assign([TopicPartition(self.plant.topics.state, partition, start)])
            records = []
            while not (record := consumer.poll(60)).error():
                records.append(record)
            assert record.error().code() == KafkaError._PARTITION_EOF
            return records

    def check_changelog_never_goes_back(self, *, may=False):
        for partition in range(self.partitions):
            start, last = self._last_bookmarks.get(partition, (OFFSET_BEGINNING, 0))
            for record in self.changelog(partition, start):
                if record.key() == BOOKMARK_KEY:
                    progress = sum(Bookmark.decode(record.value(), "").offsets.values())
                    assert may or progress >= last, f"a stale checkpoint got into partition {partition}"
                    last = progress
                    self._last_bookmarks[partition] = record.offset(), last

    @contextmanager
    def changelog_may_go_back(self):
        """An import takes a partition back on purpose."""
        self.check_changelog_never_goes_back()
        yield
        self.check_changelog_never_goes_back(may=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()
        if "ledger" in vars(self):
            self.ledger.close()
