import math
from dataclasses import replace

import numpy as np
import pytest

import dynosim
from benchmarks.walls import draw_case
from dynosim import Command, Episode, Planner, World, load_mind, load_scenario, run
from dynosim.core.geometry import drive
from dynosim.planners.local.predictive import optimal_control
from dynosim.planners.local.safety.base import MonitoredPlanner
from dynosim.planners.local.safety.prediction import StatePredictor
from dynosim.planners.registry import PLANNERS

EXACT = {"perception": "oracle", "prior": "cvm", "sensors": {"lidar": {"enabled": False}}}
BEND = [[0, 0, 6, 0], [6, 0, 6, 5], [6, 5, 4.5, 5], [4.5, 5, 4.5, 1.5], [4.5, 1.5, 0, 1.5], [0, 1.5, 0, 0]]
SLUGGISH = {"start": [1, 0.75, 0], "goal": [5.25, 4], "max_acceleration": 0.4, "max_turn_acceleration": 0.6}


class Reckless(MonitoredPlanner):
    """Floors it, and now and then yanks the wheel."""

    def __init__(self, context):
        super().__init__(context)
        self._recovery.plan = lambda *_: None
        self._command = Command(9.0)

    def propose(self, belief, route):
        if self.context.rng.random() < 0.1:
            self._command = Command(*self.context.rng.uniform([-2, -2, -4], [9, 2, 4]))
        return dynosim.Plan(self._command)


@pytest.mark.parametrize(("seed", "planner"), list(enumerate(2 * list(PLANNERS), 20_000)))
def test_every_planner_arrives_untouched_in_generated_buildings(seed, planner):
    assert run(draw_case(seed), seed=seed, planner=planner).outcome == "success"


@pytest.mark.parametrize("seed", range(21_000, 21_008))
def test_not_even_reckless_commands_get_past_the_monitor(seed):
    assert run(draw_case(seed) | {"time_limit": 10}, seed=seed, planner=Reckless).outcome != "collision"


def test_a_users_planner_and_commands_are_never_filtered():
    class Ahead(Planner):
        def plan(self, belief, route):
            return Command(9.0)

    scenario = EXACT | {"world": {"walls": BEND}, "robot": SLUGGISH}
    assert run(scenario, planner=Ahead).collided_with == "wall"
    episode = Episode(scenario, planner="straight")
    while not episode.finished:
        episode.step(Command(9.0))
    assert episode.result().collided_with == "wall"


@pytest.mark.parametrize("planner", PLANNERS)
def test_a_robot_within_its_margin_and_facing_the_wall_turns_and_leaves(planner):
    robot = {"start": [3, 0.355, -1.2], "goal": [1, 0.8]}
    assert run(EXACT | {"world": {"walls": BEND}, "robot": robot}, planner=planner).outcome == "success"


def test_the_less_sure_of_its_place_the_further_from_a_wall_it_stops():
    def gap_left(sigma):
        robot = {"start": [0, 0, 0], "goal": [9, 0]}
        episode = Episode(EXACT | {"robot": robot}, planner="straight")
        episode.planner.set_world(World([[2, -9, 2, 9]]))
        belief = replace(episode.perceive(plan=False).belief, pose_covariance=np.diag([sigma**2, 1.0, 0.0]))
        for tick in range(1, 16):
            motion = episode.planner.monitor.filter(Command(1.8), belief, episode.planner.context.world.walls, 0.1)[0]
            belief = replace(belief, time=tick / 10, pose=belief.pose + np.array([0.1 * motion.v, 0, 0]), motion=motion)
        return 2 - 0.35 - belief.pose[0]

    assert 0.0 < gap_left(0.0) < 0.07
    assert 0.3 < gap_left(0.1) < 0.37


@pytest.mark.parametrize("planner", ["mpc", "mppi", "dwa", "sfm", "orca"])
def test_nobody_starts_from_rest_into_someone_standing_close(planner):
    scenario = {"prior": "cvm", "time_limit": 0.6, "robot": {"goal": [5, 0], "visible": False}}
    scenario["crowd"] = {"people": [{"start": [0.8, 0], "waypoints": [[0.8, 0]]}]}
    assert {run(scenario, seed=seed, planner=planner).outcome for seed in range(8, 12)} == {"timeout"}


def test_a_car_turns_round_in_a_corridor_narrower_than_its_circle():
    robot = {"start": [3, 0.75, 0], "goal": [0.6, 0.75], "kinematics": "car", "min_turning_radius": 1.0}
    robot["footprint"] = [[0.6, 0.2], [-0.1, 0.2], [-0.1, -0.2], [0.6, -0.2]]
    walls = [[0, 0, 9, 0], [9, 0, 9, 1.5], [9, 1.5, 0, 1.5], [0, 1.5, 0, 0]]
    episode = Episode(EXACT | {"world": {"walls": walls}, "robot": robot}, planner="straight")
    motions = [frame.motion for frame in episode]
    assert episode.result().outcome == "success"
    assert min(motion.v for motion in motions) < 0
    assert all(abs(motion.omega) <= abs(motion.v) + 1e-9 for motion in motions)


def test_the_predicted_pose_is_where_the_robot_is_when_the_command_arrives():
    robot = {"goal": [9, 0], "command_delay": 0.2, "velocity_lag": 0.3, "max_acceleration": 1.0}
    episode = Episode(EXACT | {"robot": robot, "sensors": {"latency": 0.1}}, planner="straight")
    predictor, predicted, true = StatePredictor(episode.planner.context), [], []
    for tick in range(30):
        frame, command = episode.perceive(plan=False), Command(1.0, 0.8 * math.sin(tick / 4))
        predicted.append(predictor.predict(frame.belief).pose)
        predictor.sent(command)
        true.append(episode.act(frame, command).robot.pose)
    assert np.array(predicted[:-2]) == pytest.approx(np.array(true[2:]), abs=1e-6)


@pytest.mark.parametrize("planner", PLANNERS)
def test_planners_cope_with_irregular_steps(planner):
    scenario = load_scenario(EXACT | {"world": {"walls": BEND}, "robot": SLUGGISH, "planner": planner})
    mind, rng, world = load_mind(scenario), np.random.default_rng(1), World(BEND)
    first = Episode(scenario).perceive(plan=False).observation
    time, pose, motion = 0.0, np.array(SLUGGISH["start"], float), Command()
    while math.dist(pose[:2], SLUGGISH["goal"]) > 0.3:
        seen = replace(first, time=time, truth=replace(first.truth, pose=pose, motion=motion))
        command, interval = mind.step(seen).plan.command, rng.uniform(0.04, 0.35)
        motion = scenario.robot.limited(command, motion, interval)
        time, pose = time + interval, np.array(drive(*pose, motion.v, 0.0, motion.omega, interval))
        assert world.clearance(pose) > 0.35 and time < 30


def test_a_solve_that_runs_out_of_iterations_is_counted(monkeypatch):
    scenario = EXACT | {"time_limit": 0.5, "robot": {"goal": [5, 1]}}
    assert run(scenario).solver_failures == 0
    monkeypatch.setitem(optimal_control._OPTIONS, "max_iter", 1)
    monkeypatch.setattr(optimal_control, "_build", optimal_control._build.__wrapped__)
    assert run(scenario).solver_failures == 2  # each plan is followed for three ticks
