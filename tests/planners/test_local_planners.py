import math
from dataclasses import replace

import numpy as np
import pytest

from dynosim import Belief, Command, Episode, Forecast, PlannerContext, Tracks, World, load_mind, run
from dynosim.core.robot import RobotModel
from dynosim.planners.local.predictive import optimal_control
from dynosim.planners.local.predictive.costs import evaluate
from dynosim.planners.local.predictive.mpc import Mpc
from dynosim.planners.local.predictive.optimal_control import ControlProblem
from dynosim.planners.settings import PlannerSettings

ROUTE = np.array([[8.0, 0.0]])


def belief_of(positions, covariance):
    positions, count = np.array(positions, float), len(positions)
    tracks = Tracks(
        np.arange(count),
        positions,
        0 * positions,
        np.zeros((count, 4, 4)),
        np.full(count, 0.3),
        np.zeros(count),
    )
    forecast = Forecast(np.arange(1, 21) / 10, positions[:, None].repeat(20, 1), np.tile(covariance, (count, 20, 1, 1)))
    return Belief(0.0, np.zeros(3), np.zeros((3, 3)), Command(), tracks, forecast)


def mpc(**settings):
    robot = RobotModel(kinematics="holonomic")
    return Mpc(PlannerContext(robot, World(), 0.1, 0.3, PlannerSettings(mpc=settings), None))


@pytest.mark.parametrize("risk", [0.2, 0.05, 0.001])
def test_the_chance_of_contact_stays_below_the_risk(risk):
    covariance = np.diag([0.01, 0.06])
    plan = mpc(risk=risk, margin=0, safe_horizon=0.8).plan(belief_of([[2.0, 0]], covariance), ROUTE)
    people = np.random.default_rng(0).multivariate_normal([2.0, 0], covariance, 100_000)
    assert plan.safe and plan.path[-1, 0] > 2.0
    assert max((np.hypot(*(people - point).T) < 0.65).mean() for point in plan.path[:8]) < risk


def test_with_no_safe_plan_it_says_so_and_stays_put():
    ring = [[0.8 * math.cos(angle), 0.8 * math.sin(angle)] for angle in np.arange(8) * math.pi / 4]
    plan = mpc(risk=0.25).plan(belief_of(ring, 0.04 * np.eye(2)), ROUTE)
    assert not plan.safe
    assert plan.command.v == plan.command.lateral == 0


def test_the_solver_lowers_the_cost_that_the_manoeuvres_are_chosen_by(monkeypatch):
    belief = belief_of([[2.0, -0.2], [3.0, 0.8]], 0.02 * np.eye(2))

    def cost_and_failure():
        problem, plan = mpc().problem(belief, ROUTE)[0], mpc(solver=True).plan(belief, ROUTE)
        velocities = np.diff(plan.path, axis=0, prepend=0) / 0.1
        return evaluate(problem, velocities[None], True, 0.0)[0][0], plan.solver_failed

    refined = cost_and_failure()[0]
    monkeypatch.setattr(ControlProblem, "solve", lambda *_: (None, False))
    unrefined, has_failed = cost_and_failure()
    assert has_failed and refined < unrefined - 0.01


@pytest.mark.parametrize("planner", ["mpc", "straight", "mppi", "dwa", "orca", "sfm"])
@pytest.mark.parametrize("goal", [[0, 0.8], [-2, 0], [0.5, -0.6]])
def test_nobody_circles_a_goal(planner, goal):
    frames = list(Episode({"perception": "oracle", "time_limit": 10, "robot": {"goal": goal}}, planner=planner))
    assert math.dist(frames[-1].robot.pose[:2], goal) < 0.3
    assert sum(frame.motion.v for frame in frames) / 10 < math.hypot(*goal) + 1.5


@pytest.mark.parametrize("planner", ["mpc", "mppi", "dwa", "orca", "sfm"])
@pytest.mark.parametrize("kinematics", ["unicycle", "holonomic"])
def test_every_planner_dodges_someone_that_straight_hits(planner, kinematics):
    scenario = {
        "robot": {"goal": [9, 0], "visible": False, "kinematics": kinematics, "max_speed": 1.0},
        "crowd": {"people": [{"start": [8, 0.2], "waypoints": [[-9, 0.2]], "speed": 0.8}]},
    }
    assert run(scenario, planner="straight").outcome == "collision"
    assert run(scenario, planner=planner).outcome == "success"


@pytest.mark.parametrize("kinematics", ["unicycle", "holonomic"])
def test_mpc_leaves_a_trap_by_a_narrow_door_with_plans_within_its_acceleration_limit(kinematics):
    walls = [[-2, 2, 2, 2], [2, 2, 2, -2], [2, -2, -2, -2], [-2, 2, -2, 0.5], [-2, -2, -2, -0.5]]
    robot = {"goal": [4, 0], "kinematics": kinematics, "max_acceleration": 1, "max_turn_acceleration": 2}
    episode = Episode({"world": {"walls": walls}, "robot": robot, "planners": {"safety": False}})
    # The planned paths, since the simulator would enforce the limit on the driven one whatever was planned.
    paths = [frame.plan.path for frame in episode if frame.plan and frame.plan.path is not None]
    assert episode.result().outcome == "success"
    changes = np.concatenate([np.diff(np.hypot(*np.diff(path, axis=0).T)) for path in paths])
    assert 0.009 < np.abs(changes).max() < 0.0101


def test_a_pause_between_orders_does_not_count_as_being_stuck():
    mind, belief = load_mind({"robot": {"kinematics": "holonomic"}}), belief_of([[-5.0, 0.0]], 0.01 * np.eye(2))

    def keeps_its_margins(start, end):
        return [mind.controller.step(replace(belief, time=tick / 10), ROUTE).safe for tick in range(start, end)]

    stuck = keeps_its_margins(0, 60)
    assert all(stuck[:50]) and not stuck[-1]
    assert all(keeps_its_margins(145, 190))


@pytest.mark.parametrize("planner", ["mpc", "mppi", "dwa"])
def test_a_forecast_at_other_times_gives_the_same_plan(planner):
    def path(times):
        belief = belief_of([[4.0, 0.1]], 0.01 * np.eye(2))
        means = belief.people.positions[:, None] + times[:, None] * [-1.0, 0.0]
        forecast = Forecast(times, means, np.tile(0.01 * np.eye(2), (1, len(times), 1, 1)))
        return load_mind({"planner": planner}).planner.plan(replace(belief, forecast=forecast), ROUTE).path

    assert path(np.array([0.4, 0.8, 1.5, 2.0])) == pytest.approx(path(np.arange(1, 21) / 10), abs=0.01)


def test_a_solve_that_runs_out_of_iterations_is_counted(monkeypatch):
    scenario = {"perception": "oracle", "prior": "cvm", "time_limit": 0.5, "robot": {"goal": [9, 1]}}
    scenario["planners"] = {"mpc": {"solver": True}}
    assert run(scenario).solver_failures == 0
    monkeypatch.setitem(optimal_control._OPTIONS, "max_iter", 0)
    monkeypatch.setattr(optimal_control, "_build", optimal_control._build.__wrapped__)
    assert run(scenario).solver_failures == 5
