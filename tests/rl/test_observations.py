"""Dictionary observations, against geometry worked out by hand."""

import math

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import dynosim

ID = "dynosim/Navigation-v0"
PARTS = ["truth", "belief", "forecast", "lidar", "route"]
ROOM = [[-2, -3, 6, -3], [6, -3, 6, 4], [6, 4, -2, 4], [-2, 4, -2, -3]]
FORWARDS = np.array([1.0, 0.0])


def in_room(**lidar):
    sensors = {"lidar": lidar, "noise": {"lidar": 0}}
    return {"world": {"walls": ROOM}, "robot": {"start": [0, 0, 0], "goal": [5, 0]}, "sensors": sensors}


def test_one_space_holds_every_scenarios_observations():
    scenarios = ["crossing", "circle-5", "field/door"]
    environment = gymnasium.make(ID, scenario=scenarios, observation=PARTS, overrides={"prior": "cvm"})
    for name in scenarios:
        observation, info = environment.reset(seed=1, options={"scenario": name})
        assert info["scenario"] == name and observation in environment.observation_space
        assert environment.step(FORWARDS)[0] in environment.observation_space


def test_it_passes_the_checker_without_a_mind():
    parts = ["truth", "lidar", "route"]
    check_env(
        gymnasium.make(ID, scenario=["crossing", "doorway"], observation=parts, render_mode="rgb_array").unwrapped
    )


@pytest.mark.parametrize(
    ("lidar", "sectors"), [({"beams": 720}, 36), ({"beams": 720, "mount": [0.3, 0.1, 2]}, 36), ({"beams": 180}, 360)]
)
def test_the_lidar_gives_the_nearest_wall_in_each_sector_whatever_its_mounting(lidar, sectors):
    observation, _ = gymnasium.make(ID, scenario=in_room(**lidar), observation=["lidar"], beams=sectors).reset(seed=0)
    angles = np.linspace(-math.pi, math.pi, sectors * 100).reshape(sectors, 100)
    cos, sin = np.cos(angles), np.sin(angles)
    np.testing.assert_allclose(observation["lidar"][0], np.max([cos / 6, -cos / 2, sin / 4, -sin / 3], (0, 2)), 0.04)


def test_past_scans_are_a_tick_apart_and_end_with_the_episode():
    environment = gymnasium.make(ID, scenario=in_room(field_of_view=math.pi), observation=["lidar"], beams=63)
    first = environment.reset(seed=0)[0]["lidar"]
    environment.step(FORWARDS)
    scans = environment.step(FORWARDS)[0]["lidar"]
    np.testing.assert_allclose(1 / scans[:, 31], [6 - 0.36, 6 - 0.18, 6], atol=0.01)
    assert not scans[:, :14].any()
    np.testing.assert_array_equal(environment.reset(seed=0)[0]["lidar"], first[[0, 0, 0]])


def test_the_route_goes_round_furniture_and_ends_at_the_goal():
    scenario = in_room() | {"robot": {"start": [0, 0, math.pi / 2], "goal": [3, 0]}}
    route = gymnasium.make(ID, scenario=scenario, observation=["route"]).reset(seed=0)[0]["route"]
    np.testing.assert_allclose(route, [[0, -min(0.5 * k, 3)] for k in range(1, 11)], atol=1e-6)
    scenario["world"]["objects"] = [{"label": "crate", "position": [1.5, 0], "size": [0.6, 0.6, 1]}]
    route = gymnasium.make(ID, scenario=scenario, observation=["route"]).reset(seed=0)[0]["route"]
    assert np.hypot(*(route - [0, -1.5]).T).min() > 0.3 + 0.35
    np.testing.assert_allclose(route[-1], [0, -3], atol=1e-6)


def test_truth_belief_and_forecast_of_one_walker():
    walker = {"start": [4, 2], "waypoints": [[-20, 2]], "velocity": [-1, 0], "speed": 1}
    scenario = {"prior": "cvm", "robot": {"start": [0, 0, math.pi / 2], "goal": [0, 9]}, "crowd": {"people": [walker]}}
    environment = gymnasium.make(ID, scenario=scenario, observation=PARTS[:3], people=2)
    environment.reset(seed=0)
    for _ in range(10):
        observation = environment.step(-FORWARDS)[0]
    truth, belief, forecast = (observation[part] for part in PARTS[:3])
    np.testing.assert_allclose(truth[0], [1, 2, -3, 0, 1, 0.3], atol=0.01)
    assert 1e-3 < np.abs(belief[0, :6] - truth[0]).max() < 0.4 and belief[0, 6] > 0
    np.testing.assert_allclose(
        forecast[0, :, :2], belief[0, 1:3] + np.outer([0.5, 1, 1.5, 2], belief[0, 3:5]), atol=1e-4
    )
    assert not (truth[1].any() or belief[1].any() or forecast[1].any())


@pytest.mark.parametrize("scenario", ["doorway", "field/door"])
def test_without_a_mind_it_sees_what_a_planner_with_the_oracle_sees(scenario, monkeypatch):
    changes, shown = {"time_limit": 2, "perception": "oracle", "prior": "cvm", "obstacles.enabled": False}, []

    class Policy(dynosim.PolicyPlanner):
        observation, beams = ("truth", "lidar", "route"), 16

        def act(self, observation):
            shown.append(observation)
            return FORWARDS

    dynosim.run(dynosim.load_scenario(scenario, changes), seed=2, planner=Policy)
    monkeypatch.setattr(dynosim.Mind, "step", None)
    environment = gymnasium.make(ID, scenario=scenario, observation=Policy.observation, beams=16)
    trained = [environment.reset(seed=2)[0], *(environment.step(FORWARDS)[0] for _ in shown[1:])]
    assert len(shown) > 10
    np.testing.assert_equal(trained, shown)


def test_a_robot_with_tasks_gets_its_goals_from_a_mind():
    observation, _ = gymnasium.make(ID, scenario="house-mission", observation=["route"]).reset(seed=0)
    assert np.hypot(*observation["robot"][:2]) > 1
