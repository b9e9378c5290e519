import numpy as np
import pytest

from dynosim import Episode, InputError, run


@pytest.fixture
def replay(write):
    def scenario(rows, robot=None, **crowd):
        tracks = write("tracks.csv", "time,id,x,y\n" + "".join("{},{},{},{}\n".format(*row) for row in rows))
        return {"time_limit": 5, "robot": robot, "crowd": {"tracks": tracks, **crowd}}

    return scenario


def test_people_are_interpolated_and_come_and_go(replay):
    frames = list(Episode(replay([(11, 7, 0, 0), (13, 7, 2, 1)], start_time=10)))
    assert [frame.time for frame in frames if len(frame.people.ids)] == pytest.approx(np.arange(10, 31) / 10)
    np.testing.assert_allclose(frames[15].people.positions, [[0.5, 0.25]])


def test_a_long_gap_is_an_absence(replay):
    rows = [(t, 1, t, 0) for t in (0, 0.2, 0.4, 0.6, 4.0, 4.2)]
    assert len(list(Episode(replay(rows, start_time=0)))[20].people.ids) == 0


@pytest.mark.parametrize(("speed", "outcome"), [(1.0, "done"), (0.3, "collision")])
def test_contact_in_the_first_second_is_only_an_appearance(replay, speed, outcome):
    result = run(replay([(1, 1, 0, 0), (4, 1, 3 * speed, 0)], robot={}, start_time=0))
    assert (result.outcome, result.appearances) == (outcome, 1)


@pytest.mark.filterwarnings("ignore::dynosim.DynosimWarning")
def test_a_touch_between_ticks_is_a_collision(replay):
    result = run(replay([(0, 1, -41, 0.5), (4, 1, 39, 0.5)], robot={}, start_time=0))
    assert (result.outcome, result.time, result.min_clearance) == ("collision", 2.1, pytest.approx(-0.15))


def test_the_seed_picks_a_clear_start(replay):
    scenario = replay([(0, 1, 0, 0), (30, 1, 0, 0), (31, 1, 1, 0), (60, 1, 30, 0)], robot={})
    starts = {Episode(scenario, seed=seed).simulation.crowd.start_time for seed in range(8)}
    assert len(starts) > 4
    assert all(31 < start <= 55 for start in starts)


def test_a_start_time_outside_the_recording_is_refused(replay):
    with pytest.raises(InputError, match="runs from 11 to 13"):
        Episode(replay([(11, 7, 0, 0), (13, 7, 2, 1)], start_time=20))
