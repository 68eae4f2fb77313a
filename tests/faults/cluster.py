"""Three Apache Kafka nodes on loopback, each a broker and a controller, with every topic on all three."""

import signal
from concurrent.futures import ThreadPoolExecutor

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from app.broker import ApacheKafka, free_port
from app.broker.ports import LOOPBACK
from tests.support.kafka import wait_until

NODES = (1, 2, 3)
REPLICATED = {
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "offsets.topic.replication.factor": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
    "controlled.shutdown.enable": "true",
    # A node that is back leads its partitions again, in the midst of some later fault.
    "leader.imbalance.check.interval.seconds": 10,
}


class ThreeBrokers:
    def __init__(self, directory, properties):
        ports = set()
        while len(ports) < 2 * len(NODES):
            ports.add(free_port())
        controllers = {number: f"{LOOPBACK}:{ports.pop()}" for number in NODES}
        voters = ",".join(f"{number}@{address}" for number, address in controllers.items())
        self.nodes = {}
        for number, port in zip(NODES, ports, strict=True):
            own = {
                "node.id": number,
                "controller.quorum.voters": voters,
                "listeners": f"PLAINTEXT://{LOOPBACK}:{port},CONTROLLER://{controllers[number]}",
            }
            self.nodes[number] = ApacheKafka(
                directory / f"node-{number}", port, REPLICATED | properties | own
            )
            self.nodes[number].cluster_id = self.nodes[NODES[0]].cluster_id
        self.address = ",".join(node.address for node in self.nodes.values())
        self._threads, self._starting = ThreadPoolExecutor(len(NODES)), []

    def start(self):
        """All at once, as none serves until two have met."""
        for number in NODES:
            self.bring_back(number)
        self.wait_until_whole()

    def bring_back(self, number):
        """Returns at once, so that further faults strike while it catches up."""
        self._starting.append(self._threads.submit(self.nodes[number].start))

    def kill(self):
        for node in self.nodes.values():
            node.kill()

    def freeze(self, number):
        self.nodes[number].process.send_signal(signal.SIGSTOP)

    def thaw(self, number):
        self.nodes[number].process.send_signal(signal.SIGCONT)

    def _metadata(self, number):
        """As this node has it; None if it does not answer."""
        admin = AdminClient({"bootstrap.servers": self.nodes[number].address, "log_level": 0})
        try:
            return admin.list_topics(timeout=2)
        except KafkaException:
            return None

    def leaders(self, witness=NODES[0]):
        """By topic and partition."""
        topics = wait_until(lambda: self._metadata(witness), what=f"node {witness} to answer").topics
        return {(name, p.id): p.leader for name, topic in topics.items() for p in topic.partitions.values()}

    def wait_until_whole(self):
        while self._starting:
            self._starting.pop().result()

        def in_sync(number):
            if not (seen := self._metadata(number)):
                return False
            partitions = [each for topic in seen.topics.values() for each in topic.partitions.values()]
            return len(seen.brokers) == len(NODES) and all(
                len(each.isrs) == len(NODES) for each in partitions
            )

        wait_until(lambda: all(map(in_sync, NODES)), 180, "three copies of every partition")

    def wait_until_deposed(self, number):
        witness = next(other for other in NODES if other != number)
        wait_until(lambda: {number, -1}.isdisjoint(self.leaders(witness).values()), 120, "new leaders")

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        self._threads.shutdown()
        self.kill()  # one that was still formatting its folder has started since
