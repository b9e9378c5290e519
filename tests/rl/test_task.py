"""Rewards, drawn scenarios, several robots, several processes, and bad arguments."""

import copy
import math

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from pettingzoo.test import parallel_api_test, parallel_seed_test

import dynosim

ID = "dynosim/Navigation-v0"
ROBOT = {"start": [0, 0, 0], "goal": [8, 0], "max_speed": 1, "radius": 0.3, "visible": False}
BLOCKED = {"prior": "cvm", "robot": ROBOT, "crowd": {"people": [{"start": [2.05, 0], "radius": 0.3}]}}
SWAP = {"time_limit": 6, "robot": ROBOT, "other_robots": [ROBOT | {"start": [3.05, 0, math.pi], "goal": [-5, 0]}]}
FORWARDS = np.array([1.0, 0.0])


def drive(environment):
    environment.reset(seed=0)
    steps = [environment.step(FORWARDS)]
    while "outcome" not in steps[-1][4]:
        steps.append(environment.step(FORWARDS))
    return [step[1] for step in steps], [step[4] for step in steps]


def test_info_and_a_reward_of_it_on_the_way_into_someone():
    scenario = BLOCKED | {"world": {"walls": [[-1, 1.3, 9, 1.3]]}}
    rewards, infos = drive(
        gymnasium.make(ID, scenario=scenario, observation=["truth"], reward=lambda i: -i["intrusion"])
    )
    gaps = 1.45 - 0.1 * np.arange(1, 16)
    expected = {"progress": 0.1, "clearance": gaps.clip(max=1), "time_to_collision": gaps.clip(0)}
    for key, values in expected.items():
        np.testing.assert_allclose([info[key] for info in infos], values, atol=1e-6)
    np.testing.assert_allclose(rewards, -(0.5 - gaps).clip(0), atol=1e-6)
    assert [infos[-1][key] for key in ("outcome", "collided_with", "cause")] == ["collision", "person", None]


@pytest.mark.parametrize("changes", [{}, {"sensors.range": 0.2}, {"time_limit": 0.5}])
def test_with_a_belief_the_cause_is_that_of_a_run(changes):
    class Forwards(dynosim.Planner):
        def plan(self, belief, route):
            return dynosim.Command(1.0)

    rewards, infos = drive(gymnasium.make(ID, scenario=BLOCKED, observation=["belief"], overrides=changes))
    result = dynosim.run(dynosim.load_scenario(BLOCKED, changes), planner=Forwards)
    assert infos[-1]["cause"] == result.cause is not None
    assert sum(rewards) == pytest.approx(0.8 * result.time - 10 * (result.outcome == "collision"), abs=1e-3)


def test_a_seed_draws_a_scenario_and_values_that_repeat_its_episode():
    ranges = {"crowd.count": (2, 4), "robot.max_speed": (1, 2), "crowd.model": ["hsfm", "orca"]}
    environment = gymnasium.make(ID, scenario=["crossing", "circle-5"], observation=["truth"], ranges=ranges)
    observations, infos = zip(*(environment.reset(seed=seed) for seed in range(24)), strict=True)
    drawn = {key: {info["drawn"][key] for info in infos} for key in ranges}
    assert {info["scenario"] for info in infos} == {"crossing", "circle-5"}
    assert drawn["crowd.count"] == {2, 3, 4} and drawn["crowd.model"] == {"hsfm", "orca"}
    assert len(drawn["robot.max_speed"]) == 24 and all(1 <= speed <= 2 for speed in drawn["robot.max_speed"])
    fixed = gymnasium.make(ID, scenario=infos[7]["scenario"], observation=["truth"], overrides=infos[7]["drawn"])
    np.testing.assert_equal(fixed.reset(seed=7)[0], observations[7])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observation": ["truth", "lidr"]}, "did you mean 'lidar'"),
        ({"observation": "route"}, r"write \['route'\]"),
        ({"observation": []}, "one or more"),
        ({"beams": 0}, "beams"),
        ({"scenario": []}, "empty"),
        ({"scenario": [["crossing"]]}, "a list of those"),
        ({"scenario": ["crossing", {"name": "idle"}]}, "idle: .* add robot.goal"),
        ({"scenario": "field-2", "observation": "lidar"}, r"use observation=\['lidar'\]"),
        ({"ranges": {"crowd.cont": (1, 5)}}, "ranges: crowd.cont.*did you mean 'count'"),
        ({"ranges": {"robot.radius": (-1, 1)}}, "ranges: robot.radius"),
        ({"reward": 1}, "a function"),
        ({"reward": lambda info: info["outcome"]}, "only at the last step"),
        ({"reward": lambda info: math.inf}, "finite"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(dynosim.InputError, match=message):
        drive(gymnasium.make(ID, **{"observation": ["truth"]} | arguments))


def test_several_robots_pass_pettingzoos_tests():
    def make():
        return dynosim.parallel_env([SWAP, BLOCKED | {"time_limit": 1}], observation=["truth", "lidar"])

    parallel_api_test(dynosim.parallel_env(SWAP, observation=["truth", "lidar"]), num_cycles=100)
    parallel_seed_test(make, num_cycles=20)


def test_a_robot_that_has_ended_stands_in_the_others_way():
    environment = dynosim.parallel_env(SWAP, observation=["truth"], overrides={"robot.goal": [0.75, 0]})
    observations, _ = environment.reset(seed=0)
    np.testing.assert_allclose(observations["robot_1"]["truth"][0], [1, 3.05, 0, 0, 0, 0.3], atol=1e-6)
    with pytest.raises(dynosim.InputError, match="an action for each"):
        environment.step({"robot_0": FORWARDS})
    last = {}
    while environment.agents:
        environment = copy.deepcopy(environment) if len(environment.agents) == 1 == len(last) - 1 else environment
        last |= environment.step(dict.fromkeys(environment.agents, FORWARDS))[4]
    assert (last["robot_0"]["outcome"], last["robot_0"]["time"]) == ("success", 0.5)
    assert last["robot_0"]["time_to_collision"] == pytest.approx((3.05 - 1 - 0.6) / 2)
    assert (last["robot_1"]["collided_with"], last["robot_1"]["time"]) == ("robot", 2.0)
    assert last["robot_1"]["clearance"] == pytest.approx(-0.05)


def test_two_processes_give_what_gymnasiums_own_vector_gives():
    arguments = {"observation": ["truth"], "ranges": {"time_limit": (0.2, 0.6)}, "reward": lambda info: info["time"]}
    ours, theirs = dynosim.vector_env(num_envs=3, jobs=2, **arguments), gymnasium.make_vec(ID, 3, "sync", **arguments)
    assert data_equivalence(ours.reset(seed=4), theirs.reset(seed=4), exact=True)
    for actions in np.random.default_rng(0).uniform(-1, 1, (12, 3, 2)):
        np.testing.assert_equal(ours.step(actions), theirs.step(actions))
    mask = np.array([True, False, False])
    np.testing.assert_equal(*(each.reset(options={"reset_mask": mask}) for each in (ours, theirs)))
    with pytest.raises(dynosim.InputError, match="finite"):
        ours.step(np.array([[0, 0], [0, 0], [math.nan, 0]]))
    ours.close()
