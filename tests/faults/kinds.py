"""The faults, and their order. Each is a function of the site and a seeded random source."""

import random

from tests.faults import broker_faults, state_faults, upgrade, worker_faults

KINDS = (
    worker_faults.kill,
    worker_faults.kill_mid_checkpoint,
    worker_faults.kill_mid_recovery,
    worker_faults.graceful_stop,
    worker_faults.wiped_directory,
    worker_faults.stale_directory,
    worker_faults.frozen_worker,
    worker_faults.scale_out_and_in,
    worker_faults.compacted_changelog,
    worker_faults.slow_seek,
    worker_faults.transactional_input,
    worker_faults.lopsided_backlog,
    worker_faults.lost_group,
    broker_faults.broker_restart,
    broker_faults.long_outage,
    broker_faults.leader_killed,
    broker_faults.broker_frozen,
    state_faults.damaged_directory,
    state_faults.damaged_state,
    state_faults.export_and_import,
    state_faults.export_and_move,
    upgrade.rolling_upgrade,
)
NEED_THREE_BROKERS = (broker_faults.leader_killed, broker_faults.broker_frozen)
# An operator's procedures take several times as long as a crash, and have fewer moments at which to go wrong.
RARE = (
    state_faults.damaged_state,
    state_faults.export_and_import,
    state_faults.export_and_move,
    upgrade.rolling_upgrade,
)
ROUNDS_A_RARE_ONE = 3


def kinds_for(brokers):
    return [kind for kind in KINDS if brokers == 3 or kind not in NEED_THREE_BROKERS]


def plan(kinds, count, seed):
    """Shuffled rounds of these kinds. A checkpoint has several moments, so that kind comes up more often."""
    shuffler, planned, number = random.Random(seed), [], 0
    while len(planned) < count:
        one_round = [kind for kind in kinds if kind not in RARE or number % ROUNDS_A_RARE_ONE == 0]
        if number and worker_faults.kill_mid_checkpoint in kinds:
            one_round += [worker_faults.kill_mid_checkpoint] * 2
        shuffler.shuffle(one_round)
        planned += one_round
        number += 1
    return planned[:count]
