"""When a row closes."""

from tests.pipeline.driver import BOILER, Partition, at


def test_a_row_closes_once_every_channel_has_reached_it():
    partition = Partition()
    partition.send(0, fuel=1.0, air=1.0)
    partition.run(1)
    assert partition.row_times() == []
    partition.send(0, steam=None)
    partition.run()
    assert partition.row_times() == [0]


def test_a_channel_that_is_behind_in_kafka_is_waited_for():
    partition = Partition()
    partition.run()
    partition.send(0, fuel=1.0, air=1.0, steam=3.0)
    partition.run(60, but=["steam"])
    assert partition.row_times() == []
    partition.run()
    assert partition.predictions[0]["outputs"]["steam"]["measured"] == 3


def test_a_silent_channel_gets_its_grace_once_until_it_speaks_again():
    partition = Partition()
    partition.send(0, fuel=1.0, steam=1.0)
    partition.run(4.75)
    assert partition.row_times() == []
    partition.run(0.25)
    assert partition.row_times() == [0]
    assert partition.shard.health().silent_channels == 1

    partition.send(1, fuel=1.0, steam=1.0)
    partition.run(0.25)
    assert partition.row_times() == [0, 1]

    partition.send(2, fuel=1.0, air=1.0, steam=1.0)
    partition.send(3, fuel=1.0, steam=1.0)
    partition.run(4.75)
    assert partition.row_times() == [0, 1, 2]
    assert partition.shard.health().silent_channels == 0


def test_a_silent_channel_with_a_backlog_is_waited_for():
    partition = Partition()
    partition.send(0, fuel=1.0, air=1.0)
    partition.run(6)
    partition.send(1, fuel=1.0, air=1.0, steam=3.0)
    partition.run(60, but=["steam"])
    partition.run()
    assert partition.predictions[1]["outputs"]["steam"]["measured"] == 3


def test_time_lost_to_an_outage_is_not_silence():
    partition = Partition()
    partition.send(0, fuel=1.0, air=1.0)
    partition.run(1)
    partition.now += 600
    partition.shard.restart_grace()
    partition.run(4)
    assert partition.row_times() == []


def test_pauses_between_samples_do_not_close_a_long_row_early():
    partition = Partition(BOILER.replace('"1s"', '"100s"'))
    for second in (10, 40, 70):
        partition.send(second, fuel=1.0, air=1.0, steam=second)
        partition.run(30)
    assert partition.row_times() == []
    partition.run(80)
    assert [record["outputs"]["steam"]["measured"] for record in partition.predictions] == [70]


def test_one_fast_clock_does_not_close_rows_that_the_others_have_yet_to_reach():
    partition = Partition(clock_ms=lambda: at(0))
    partition.send(0, fuel=1.0, air=1.0, steam=1.0)
    partition.send(1800, fuel=1.0)
    partition.run(20)
    partition.send(1, fuel=1.0, air=1.0, steam=3.0)
    partition.run()
    assert partition.row_times() == [0, 1]
    assert partition.reasons() == []


def test_one_stamp_that_is_ahead_does_not_stop_its_channel_being_waited_for():
    partition = Partition(clock_ms=lambda: at(0))
    partition.send(3000, fuel=1.0)
    partition.send(0, fuel=1.0, air=1.0, steam=1.0)
    for second in range(1, 10):
        partition.send(second, air=1.0, steam=1.0)
        partition.run(0.5)
        partition.send(second, fuel=1.0)
        partition.run(0.5)
    assert partition.row_times() == list(range(10))
    assert partition.reasons() == []


def test_one_stamp_that_is_ahead_does_no_harm_when_it_is_read_again():
    partition = Partition(clock_ms=lambda: at(0))
    partition.send(3000, fuel=1.0)
    partition.send(0, fuel=1.0, air=1.0, steam=1.0)
    partition.run()
    partition.checkpoint()
    partition.restart()
    partition.send(1, fuel=1.0, air=1.0, steam=1.0)
    partition.fetch(partition.topic("fuel"), 2)
    partition.run(1, but=["fuel"])
    partition.run()
    assert partition.row_times() == [0, 1]
    assert partition.reasons() == []


def test_a_clock_a_year_behind_does_not_hold_up_its_unit():
    partition = Partition()
    partition.send(0, fuel=1.0, air=1.0)
    partition.run(6)
    for second in range(1, 20):
        partition.send(second, fuel=1.0, air=1.0)
        partition.send(second - 31_000_000, steam=1.0)
        partition.run(1)
    assert partition.row_times()[-1] == 19
    assert set(partition.reasons()) == {"late"}


def test_a_gateway_is_waited_for_long_and_a_held_tag_briefly():
    plant = '[channels.steam]\ngrace = "3m"\n[channels.air]\nhold = "1h"\ngrace = "500ms"\n' + BOILER
    partition = Partition(plant)
    for second in range(130):
        partition.send(second, fuel=1.0, **({"air": 1.0} if second % 7 == 0 else {}))
        if second < 5 or second >= 125:
            for owed in range(5 if second == 125 else second, second + 1):
                partition.send(owed, steam=owed)
        partition.run(1)
        assert partition.row_times()[-1] == (4 if 5 <= second < 125 else second)
    assert [record["outputs"]["steam"]["measured"] for record in partition.predictions] == list(range(130))
    assert partition.dead_letters == []
