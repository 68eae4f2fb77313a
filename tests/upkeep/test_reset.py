"""`brsl reset` of a unit with a standing condition."""

from tests.upkeep.stand_in import UNITS


def test_what_stood_is_cleared_once_whether_or_not_the_state_is_damaged(deploy):
    plant = deploy()
    plant.send(0, 300)
    plant.work()
    plant.overwrite({b"boiler/unit-1": b"rubbish"})
    for unit in (*UNITS, *UNITS):
        assert plant.brsl("reset", "--unit", unit) == 0
    plant.work()
    plant.send(300, 320)
    plant.work()
    for unit, by in zip(UNITS, ("reset", None), strict=True):
        news = [each for each in plant.published("conditions", unit) if each["state"] != "updated"]
        assert [(each["state"], each.get("by")) for each in news] == [("raised", None), ("cleared", by)]
