import numpy as np
import pytest

from dynosim import Command, Episode, InputError, World, load_scenario

ROOM = [[0, 0, 8, 0], [8, 0, 8, 7], [8, 7, 0, 7], [0, 7, 0, 0]]
ONE_OPENING = [*ROOM, [4, 0, 4, 1], [4, 2, 4, 7]]
TWO_OPENINGS = [*ROOM, [4, 0, 4, 1], [4, 2, 4, 5], [4, 6, 4, 7]]
DOOR = [4, 1, 4, 2]
ROBOT = {"radius": 0.25, "max_speed": 1.2, "max_turn_rate": 2.5, "start": [1.5, 1.5, 0], "goal": [6.5, 1.5]}


def building(kind, walls=ONE_OPENING, **keys):
    world = {"walls": walls, "doors": [{"segment": DOOR, "kind": kind}]}
    return Episode(
        load_scenario({"planner": "dwa", "prior": "cvm", "time_limit": 30, "world": world, "robot": ROBOT}, keys)
    )


def test_a_closed_door_stops_beams_and_bodies():
    episode = building("manual")
    scan = episode.step().observation.scan
    assert scan.ranges[abs(scan.bearings) < 0.1] == pytest.approx(2.5, abs=0.1)
    while not episode.finished:
        episode.step(Command(1.0))
    assert (episode.result().collided_with, episode.simulation.robot.pose[0] < 4) == ("wall", True)


def test_an_automatic_door_opens_near_a_robot_which_drives_through():
    frames = list(episode := building("automatic", TWO_OPENINGS))
    assert next(frame for frame in frames if frame.doors_open[0]).robot.pose[0] == pytest.approx(2.55, abs=0.1)
    assert episode.result().outcome == "success"
    assert max(frame.robot.pose[1] for frame in frames) < 2


@pytest.mark.parametrize("kind", ["manual", "locked"])
def test_the_robot_takes_another_way_and_saves_no_door_in_its_map(kind):
    frames = list(episode := building(kind, TWO_OPENINGS))
    assert episode.result().outcome == "success"
    assert max(frame.robot.pose[1] for frame in frames) > 5
    assert World(occupancy=episode.mind.occupancy()).line_is_clear(np.array([3, 1.5]), np.array([5, 1.5]))


def test_the_robot_waits_beside_a_door_until_someone_opens_it():
    person = {"start": [7, 5], "waypoints": [{"x": 7, "y": 5, "wait": 6}, [1, 6]]}
    frames = list(episode := building("manual", crowd={"model": "calibrated", "people": [person]}))
    waiting = frames[60]
    assert not waiting.doors_open[0] and abs(waiting.motion.v) < 0.05 and abs(waiting.robot.pose[1] - 1.5) > 0.5
    assert episode.result().outcome == "success"


def test_a_goal_behind_a_locked_door_is_blocked():
    result = building("locked", time_limit=5).run()
    assert (result.outcome, result.cause) == ("timeout", "blocked")


@pytest.mark.parametrize(("kind", "height"), [("manual", 1.5), ("locked", 5.5)])
def test_people_open_a_door_which_closes_behind_them_or_go_round_a_locked_one(kind, height):
    crowd = {"people": [{"start": [2, 1.5], "waypoints": [[6, 1.5]], "speed": 1.4}]}
    frames = list(building(kind, TWO_OPENINGS, robot=None, crowd=crowd, time_limit=12))
    crossing = next(frame for frame in frames if frame.people.positions[0, 0] > 4)
    assert crossing.people.positions[0, 1] == pytest.approx(height, abs=0.4)
    assert [frame.doors_open[0] for frame in (frames[0], crossing, frames[-1])] == [False, kind == "manual", False]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"world.doors.0.segment": [3, 3, 5, 3]}, r"world\.doors\.0: .* crosses a wall"),
        ({"world.doors.0.segment": [4, 3, 4, 4]}, "lies on one"),
        ({"world.doors.0.segment": [4, 1, 4, 1]}, "only 0 m wide"),
        ({"world.doors": [{"segment": DOOR}] * 2}, r"world\.doors\.1: .* overlaps"),
        ({"robot.start": [4, 1.5]}, "in a locked door"),
        ({"crowd.people": [{"start": [2, 4], "waypoints": [[6, 4]]}]}, "unreachable"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        building("locked", **keys)
