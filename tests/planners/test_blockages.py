"""Passages that are blocked for now."""

import numpy as np
import pytest

from dynosim import Episode, load_scenario

ROOM = [[0, 0, 8, 0], [8, 0, 8, 7], [8, 7, 0, 7], [0, 7, 0, 0]]
TWO_OPENINGS = [*ROOM, [4, 0, 4, 1], [4, 2, 4, 5], [4, 6, 4, 7]]
QUICK = {"planner": "orca", "prior": "cvm", "perception": "oracle", "time_limit": 30}
ROBOT = {"radius": 0.25, "max_speed": 1.2, "max_turn_rate": 2.5, "start": [1.5, 1.5, 0], "goal": [6.5, 1.5]}
DEAF = {"attitude": "distracted", "traits": {"reaction_time": 1000}}


def drive(**keys):
    episode = Episode(load_scenario(QUICK | {"robot": ROBOT} | keys))
    frames = list(episode)
    return episode, frames, np.array([frame.robot.pose for frame in frames])


def crossing_height(path):
    """Where the path first crosses the middle wall."""
    return path[np.argmax(path[:, 0] > 4), 1]


@pytest.mark.parametrize("planner", ["orca", "dwa"])
def test_someone_who_stands_in_an_opening_is_routed_round(planner):
    crowd = DEAF | {"people": [{"start": [4, 1.5]}]}
    episode, frames, path = drive(world={"walls": TWO_OPENINGS}, crowd=crowd, planner=planner)
    assert episode.result().outcome == "success"
    assert 5 < crossing_height(path) < 6
    assert all(frame.route[0, 1] < 2 for frame in frames if frame.time < 4)  # it is patient at first


def test_a_short_stay_in_an_opening_is_waited_out():
    crowd = DEAF | {"people": [{"start": [4, 1.5], "waypoints": [{"x": 4, "y": 1.5, "wait": 2}, [7, 4]]}]}
    episode, _, path = drive(world={"walls": TWO_OPENINGS}, crowd=crowd)
    assert episode.result().outcome == "success"
    assert 1 < crossing_height(path) < 2


def test_a_waypoint_that_someone_stands_on_is_passed_nearby():
    robot = ROBOT | {"waypoints": [[4, 5]]}
    episode, _, path = drive(world={"walls": ROOM}, robot=robot, crowd=DEAF | {"people": [{"start": [4, 5]}]})
    assert episode.result().outcome == "success"
    assert 0.55 < np.hypot(*(path[:, :2] - [4, 5]).T).min() < 1.2
