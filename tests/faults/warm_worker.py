"""Importing this does what a worker does before it meets Kafka, once for all that are forked afterwards."""

import app.commands.worker  # noqa: F401
from app.plant import parse_plant
from app.worker import main
from tests.faults.history import History
from tests.faults.trapped_worker import set_traps

set_traps()
main.warm_up(parse_plant(History.ailing(1, 1, 0).plant_toml))
main.warm_up = lambda _: None
