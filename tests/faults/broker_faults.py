"""Faults of Kafka itself. Each waits first until the last one's broker has caught up."""

from contextlib import contextmanager

from tests.faults.load import ROWS, loads, under_load
from tests.support.kafka import wait_until

# At each of these, the worker's next step is a write.
BEFORE_A_WRITE = ("outputs-queued", "outputs-delivered", "transaction-open")
# A partition's leader is its coordinator, and these topics have one partition each.
COORDINATORS = ("__consumer_offsets", "__transaction_state")


@contextmanager
def writes_on_their_way(site, random, worker):
    """The worker stands still before a write, until the body thaws it."""
    worker.set_trap(random.choice(BEFORE_A_WRITE), "SIGSTOP")
    with under_load(site, random):
        worker.wait_until_trapped()
        yield


def a_leader(site, random):
    """The node that leads a partition on which the workers depend."""
    site.wait_for_brokers()
    plant, partition = site.plant, random.randrange(site.partitions)
    topics = (random.choice(list(plant.sample_topics.values())), plant.topics.predictions, plant.topics.state)
    place = random.choice(
        [*((topic, partition) for topic in topics), *((topic, 0) for topic in COORDINATORS)]
    )
    return site.broker.leaders()[place]


@loads(1)
def broker_restart(site, random):
    """The only broker, or one of three."""
    broker = site.broker.nodes[a_leader(site, random)] if site.is_replicated else site.broker
    with under_load(site, random):
        random.choice([broker.stop, broker.kill])()
        broker.start()


@loads(1)
def long_outage(site, random):
    """Every broker dies with a worker's writes on their way, and stays away until they have timed out."""
    site.wait_for_brokers()
    worker = random.choice(site.running)
    setbacks = worker.metric("setbacks_total")
    with writes_on_their_way(site, random, worker):
        site.broker.kill()
        worker.thaw()
        wait_until(lambda: worker.metric("setbacks_total") > setbacks, what="a write to time out")
        assert worker.request("/readyz")[0] == 503
        assert worker.request("/healthz")[0] == 200
        site.broker.start()


def go_on_without(site, node):
    site.broker.wait_until_deposed(node)
    site.feed.live(ROWS)
    site.settle()
    site.wait_until_shared()
    for worker in site.running:
        worker.wait_until_saved()


@loads(2)
def leader_killed(site, random):
    """Rows and checkpoints must go on before it is back."""
    node, worker = a_leader(site, random), random.choice(site.running)
    with writes_on_their_way(site, random, worker):
        site.broker.nodes[node].kill()
        worker.thaw()
    go_on_without(site, node)
    site.broker.bring_back(node)


@loads(3)
def broker_frozen(site, random):
    """It keeps its connections open, and wakes with old requests in hand, believing that it still leads."""
    node, worker = a_leader(site, random), random.choice(site.running)
    wakes_early = random.random() < 0.5
    with writes_on_their_way(site, random, worker):
        site.broker.freeze(node)
        worker.thaw()
        if wakes_early:
            site.broker.wait_until_deposed(node)
            site.broker.thaw(node)
    if not wakes_early:
        go_on_without(site, node)
        with under_load(site, random):
            site.broker.thaw(node)
