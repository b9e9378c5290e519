import math

import numpy as np
import pytest

from dynosim import Command, Episode, Observation, load_mind, load_scenario, run
from dynosim.core.geometry import driven

GOAL = (6.0, 0.0)


def drive(mind, seconds):
    """A robot without a lidar, which follows its commands exactly. Yields its pose and velocity, and each decision."""
    pose, motion = np.zeros(3), Command()
    for tick in range(round(10 * seconds)):
        decision = mind.step(Observation(tick / 10, motion))
        yield pose, motion, decision
        motion = mind.context.robot.limited(decision.plan.command, motion, 0.1)
        pose = driven(pose, 0.1 * np.array([motion.v, motion.lateral, motion.omega]))


@pytest.mark.parametrize("planner", ["mpc", "dwa", "orca", "straight"])
@pytest.mark.parametrize("robot", [{}, {"max_speed": 1, "max_acceleration": 0.8}, {"kinematics": "holonomic"}])
def test_it_arrives_at_rest_searches_once_and_then_stays(planner, robot):
    mind = load_mind({"planner": planner, "prior": "cvm", "robot": robot})
    mind.set_goal(GOAL)
    poses, motions, decisions = zip(*drive(mind, 50), strict=True)
    arrived, distances = [decision.arrived for decision in decisions], [math.dist(pose[:2], GOAL) for pose in poses]
    first = arrived.index(True)
    assert distances[first] < 0.3 and math.hypot(motions[first].v, motions[first].lateral) < 0.05
    assert decisions[first].plan.command == Command()
    assert all(arrived[first:]) and max(distances[first:]) < 1.0
    assert distances[-1] < 0.3 and set(motions[-50:]) == {Command()}


@pytest.mark.parametrize("visible", [True, False])
def test_among_people_who_ignore_it_the_robot_searches_before_it_first_stops(visible):
    mind = load_mind({"planner": "straight", "prior": "cvm", "robot": {"visible": visible}})
    mind.set_goal((15, 0))  # far enough for the pose's ellipse to outgrow the goal
    poses, _, decisions = zip(*drive(mind, 90), strict=True)
    arrived = [decision.arrived for decision in decisions].index(True)
    searched_later = max(math.dist(pose[:2], poses[arrived][:2]) for pose in poses[arrived:]) > 0.1
    assert searched_later == visible


def test_only_the_last_goal_counts_and_a_new_order_starts_afresh():
    mind = load_mind({"planner": "straight", "prior": "cvm"})
    mind.set_goal((3, 0), waypoints=[(0, 0)])
    steps = drive(mind, 30)
    assert next(pose for pose, _, decision in steps if decision.arrived)[0] > 2.7
    mind.set_goal((6, 0))
    assert next(pose for pose, _, decision in steps if decision.arrived)[0] > 5.7
    mind.stop()
    assert not next(steps)[2].arrived
    mind.set_goal((6, 0), waypoints=[(5, 0)], loop=True)
    assert not any(decision.arrived for *_, decision in steps)


def test_it_arrives_at_a_room_that_is_named_last():
    scenario = load_scenario("house", {"prior": "cvm", "planner": "dwa", "crowd.count": 0, "time_limit": 60})
    episode = Episode(scenario)
    mind, room = episode.mind, episode.scene.rooms[0]
    mind.set_goal(room.label)
    episode.simulation.set_goal(np.array([99.0, 99.0]))  # so that the simulator does not end the episode first
    step, decisions = mind.step, []
    mind.step = lambda *arguments, **keywords: decisions.append(step(*arguments, **keywords)) or decisions[-1]
    frame = next(frame for frame in episode if decisions[-1].arrived)
    low, high = np.min(room.polygon, axis=0), np.max(room.polygon, axis=0)
    assert (low < frame.robot.pose[:2]).all() and (frame.robot.pose[:2] < high).all()


def test_the_search_finds_the_true_goal_despite_drift():
    scenario = load_scenario({"robot": {"goal": [16, 0], "max_turn_rate": 1.5}}, {"planner": "straight"})
    results = [run(scenario, seed=seed) for seed in range(8)]
    assert max(result.robot_rmse for result in results) > 0.3
    assert {result.outcome for result in results} == {"success"}


def test_the_search_keeps_near_the_goal_however_uncertain_the_pose_is():
    mind = load_mind({"planner": "straight", "prior": "cvm", "sensors": {"noise": {"speed": 1, "turn_rate": 0.5}}})
    mind.set_goal(GOAL)
    targets = [decision.route[-1] for *_, decision in drive(mind, 15)]
    assert 1 < max(math.dist(target, GOAL) for target in targets) < 1.5
