import math
from dataclasses import replace

import gymnasium
import numpy as np
import pytest

from benchmarks.walls import draw_case
from dynosim import (
    Belief,
    Command,
    Episode,
    Forecast,
    Planner,
    PolicyPlanner,
    Tracks,
    World,
    load_mind,
    load_scenario,
    run,
)
from dynosim.control.collision_monitor import CollisionMonitor
from dynosim.control.path_follower import PathFollower
from dynosim.control.progress_checker import ProgressChecker
from dynosim.control.recovery import Recovery
from dynosim.control.seen_space import SeenSpace
from dynosim.core.geometry import drive, to_world
from dynosim.core.records import Correction
from dynosim.core.robot import RobotModel
from dynosim.planners.registry import PLANNERS
from dynosim.planners.routes import hybrid_astar
from dynosim.world.footprint import Footprint

EXACT = {"perception": "oracle", "prior": "cvm", "sensors": {"lidar": {"enabled": False}}}
BEND = [[0, 0, 6, 0], [6, 0, 6, 5], [6, 5, 4.5, 5], [4.5, 5, 4.5, 1.5], [4.5, 1.5, 0, 1.5], [0, 1.5, 0, 0]]
SLUGGISH = {"start": [1, 0.75, 0], "goal": [5.25, 4], "max_acceleration": 0.4, "max_turn_acceleration": 0.6}


ROUTE = np.array([[9.0, 0.0]])
SAFETY = {"planners": {"safety": True}}


class Reckless(Planner):
    """Full speed, with a random command now and then."""

    command = Command(9.0)

    def plan(self, belief, route):
        if self.context.rng.random() < 0.1:
            self.command = Command(*self.context.rng.uniform([-2, -2, -4], [9, 2, 4]))
        return self.command


class Ahead(Planner):
    def plan(self, belief, route):
        return Command(9.0)


@pytest.mark.parametrize(("seed", "planner"), list(enumerate(2 * list(PLANNERS), 20_000)))
def test_every_planner_arrives_untouched_in_generated_buildings(seed, planner):
    assert run(draw_case(seed), seed=seed, planner=planner).outcome == "success"


@pytest.mark.parametrize("seed", range(21_000, 21_008))
def test_not_even_reckless_commands_get_past_the_monitor(seed, monkeypatch):
    monkeypatch.setattr(Recovery, "plan", lambda *_, **__: None)
    assert run(draw_case(seed) | SAFETY | {"time_limit": 10}, seed=seed, planner=Reckless).outcome != "collision"


@pytest.mark.parametrize(("safety", "outcome"), [(None, "collision"), (False, "collision"), (True, "success")])
def test_a_users_planner_gets_the_stages_only_when_they_are_asked_for(safety, outcome):
    """It never steers, so the monitor must stop it at the wall, and the recovery take it round the bend."""
    scenario = EXACT | {"time_limit": 90, "world": {"walls": BEND}, "robot": SLUGGISH, "planners": {"safety": safety}}
    result = run(scenario, planner=Ahead)
    assert (result.outcome, result.safety) == (outcome, bool(safety))


def test_a_built_in_planner_has_the_stages_unless_they_are_switched_off():
    def path(safety):
        scenario = {"time_limit": 3, "prior": "cvm", "world": {"walls": BEND}, "planners": {"safety": safety}}
        episode = Episode(scenario | {"robot": SLUGGISH | {"command_delay": 0.3}}, planner="dwa")
        return [frame.robot.pose.tolist() for frame in episode], episode.result().safety

    unset, on, off = map(path, (None, True, False))
    assert unset == on and on[0] != off[0] and (on[1], off[1]) == (True, False)


def test_without_the_stages_a_planner_gets_the_belief_itself_and_its_command_is_sent_as_it_is():
    episode = Episode(EXACT | {"robot": {"goal": [9, 0], "command_delay": 0.2}}, planner=Ahead)
    given = []
    episode.planner.plan = lambda belief, _: given.append(belief) or Command(9.0, 7.0)
    frame = episode.step()
    assert given[0] is frame.belief and frame.plan.command == Command(9.0, 7.0)


def test_a_command_given_to_an_episode_is_never_filtered():
    episode = Episode(EXACT | SAFETY | {"world": {"walls": BEND}, "robot": SLUGGISH})
    while not episode.finished:
        episode.step(Command(9.0))
    assert episode.result().collided_with == "wall"


@pytest.mark.parametrize(("safety", "outcome"), [(None, "collision"), (True, "success")])
def test_a_policy_sees_and_does_the_same_in_gymnasium_and_as_a_planner(safety, outcome):
    robot = SLUGGISH | {"command_delay": 0.2}
    scenario = EXACT | {"time_limit": 90, "world": {"walls": BEND}, "robot": robot, "planners": {"safety": safety}}
    as_planner = []

    class Policy(PolicyPlanner):
        def act(self, observation):
            as_planner.append(observation)
            return np.array([1.0, 0.0])

    result = run(scenario, planner=Policy)
    environment, info = gymnasium.make("dynosim/Navigation-v0", scenario=scenario), {}
    in_gymnasium = [environment.reset(seed=0)[0]]
    while "outcome" not in info:
        observation, *_, info = environment.step(np.array([1.0, 0.0]))
        in_gymnasium.append(observation)
    assert (info["outcome"], info["time"]) == (outcome, result.time)
    np.testing.assert_array_equal(in_gymnasium[:20], as_planner[:20])


@pytest.mark.parametrize("planner", PLANNERS)
def test_a_robot_within_its_margin_and_facing_the_wall_turns_and_leaves(planner):
    robot = {"start": [3, 0.355, -1.2], "goal": [1, 0.8]}
    assert run(EXACT | {"world": {"walls": BEND}, "robot": robot}, planner=planner).outcome == "success"


def test_a_larger_pose_covariance_stops_it_further_from_a_wall():
    def gap_left(sigma):
        robot = {"start": [0, 0, 0], "goal": [9, 0]}
        episode = Episode(EXACT | {"robot": robot}, planner="straight")
        monitor, world = CollisionMonitor(episode.mind.context, avoids_people=True), World([[2, -9, 2, 9]])
        belief = replace(episode.perceive(plan=False).belief, pose_covariance=np.diag([sigma**2, 1.0, 0.0]))
        for tick in range(1, 16):
            motion = monitor.filter(Command(1.8), belief, world.walls, 0.1)[0]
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
    commands = [frame.plan.command for frame in episode if frame.plan]
    assert episode.result().outcome == "success"
    assert min(command.v for command in commands) < 0
    # The commands, since the simulator would cut the motions to the turning radius whatever was sent.
    assert all(abs(command.omega) <= abs(command.v) + 1e-9 for command in commands)


def test_the_planner_gets_the_state_at_the_time_when_its_command_arrives():
    robot = {"goal": [9, 0], "command_delay": 0.2, "velocity_lag": 0.3, "max_acceleration": 1.0, "visible": False}
    scenario = EXACT | SAFETY | {"robot": robot, "world": {"walls": [[-9, 4, 9, 4]]}, "time_limit": 4}
    scenario["sensors"] = {"latency": 0.1, "noise": {"lidar": 0}}
    scenario["crowd"] = {"people": [{"start": [0, -5], "waypoints": [[30, -5]], "speed": 1.0}]}
    given = []

    class Weave(Planner):
        def plan(self, belief, route):
            given.append(belief)
            return Command(1.0, 0.8 * math.sin(len(given) / 4))

    frames = list(Episode(scenario, planner=Weave))
    for belief, later in zip(given, frames[2:], strict=False):
        assert belief.pose == pytest.approx(later.robot.pose, abs=1e-6)
        points = to_world(belief.pose, belief.scan.points())
        assert points[points[:, 1] > 0, 1] == pytest.approx(4.0, abs=1e-6)  # the returns are still on the wall
    assert given[35].people.positions == pytest.approx(frames[37].people.positions, abs=0.01)
    assert given[25].forecast.means[:, 9] == pytest.approx(frames[37].people.positions, abs=0.03)


def test_progress_is_getting_closer_or_turning_towards_the_route():
    checker = ProgressChecker(RobotModel())
    steps = [(0, 5.0, 2.0), (1, 4.9, 2.0), (2, 4.8, 2.0), (3, 4.8, 1.6), (4, 4.8, 1.5), (5, 5.5, 1.5), (6, 9.0, 1.5)]
    assert [checker.stalled_for(*step) for step in steps] == [0, 1, 0, 0, 1, 2, 0]


def test_a_manoeuvre_that_makes_no_progress_is_given_up():
    scenario = load_scenario(EXACT | SAFETY | {"world": {"walls": BEND}, "robot": SLUGGISH})
    mind, first = load_mind(scenario, planner=Ahead), Episode(scenario).perceive(plan=False).observation
    is_recovering = [mind.step(replace(first, time=tick / 10)).plan.path is not None for tick in range(100)]
    start = is_recovering.index(True)
    assert 20 < start < 40 and 50 < is_recovering.index(False, start) - start < 70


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


def belief_at(time, *, pose=(0, 0, 0), speed=0.0, people=(), sigma=0.0):
    """`people` are rows of x, y, vx and vy."""
    people, times = np.reshape(people, (-1, 4)).astype(float), np.arange(1, 21) / 10
    count, (positions, velocities) = len(people), np.hsplit(people, 2)
    tracks = Tracks(
        np.arange(count), positions, velocities, np.zeros((count, 4, 4)), np.full(count, 0.3), np.zeros(count)
    )
    forecast = Forecast(times, positions[:, None] + times[:, None] * velocities[:, None], np.zeros((count, 20, 2, 2)))
    return Belief(time, np.array(pose, float), sigma**2 * np.eye(3), Command(speed), tracks, forecast)


def controller(robot, **scenario):
    return load_mind(SAFETY | {"robot": robot} | scenario, planner=Ahead).controller


def test_a_base_with_lag_reaches_the_wanted_velocity_in_one_tick():
    sent = controller({"velocity_lag": 0.3}).step(belief_at(0, speed=0.5), ROUTE, Command(0.6, 0.1)).command
    response = 1 - math.exp(-0.1 / 0.3)
    assert (0.5 + response * (sent.v - 0.5), response * sent.omega) == pytest.approx((0.6, 0.1))


def test_odometry_corrects_the_expected_velocity_a_little_and_replaces_it_when_they_are_far_apart():
    def estimate(measured):
        stages = controller({})
        stages.step(belief_at(0, speed=1.0, sigma=0.01), ROUTE, Command(1.0))
        return stages.predict(belief_at(0.1, speed=measured, sigma=0.01)).motion.v

    assert (estimate(1.1), estimate(0.2)) == pytest.approx((1.01, 0.2))


def test_the_monitor_stops_for_someone_who_stands_unless_a_walker_would_hit_the_stopped_robot():
    def speed(*others):
        return controller({}).step(belief_at(0, people=[[0.7, 0, 0, 0], *others]), ROUTE).command.v

    assert speed() == speed([-1.5, 0, -1, 0]) == 0 and speed([-1.5, 0, 1, 0]) == 1.8


def test_a_manoeuvre_is_handed_back_to_the_planner_when_a_walker_comes_near():
    def is_recovering(person):
        stages, route = controller(SLUGGISH, world={"walls": BEND}), np.array([[5.25, 0.75], [5.25, 4.0]])
        for tick in range(40):
            assert stages.step(belief_at(tick / 10, pose=(1, 0.75, 0)), route).path is None or tick > 20
        return stages.step(belief_at(4, pose=(1, 0.75, 0), people=[person]), route).path is not None

    assert is_recovering([4, 0.75, -1, 0]) and not is_recovering([2.5, 0.75, -1, 0])


@pytest.mark.parametrize("kinematics", ["unicycle", "holonomic"])
def test_no_command_exceeds_the_speed_limit_even_if_the_measured_speed_does(kinematics):
    stages = controller({"kinematics": kinematics, "max_speed": 1, "max_acceleration": 1})
    assert stages.step(belief_at(0, speed=1.5), ROUTE).command.v == pytest.approx(1)


@pytest.mark.parametrize(("lateness", "low", "high"), [(0.0, 1.7, 1.8), (0.3, 0.2, 0.25 / 0.4)])
def test_with_late_data_a_command_must_be_safe_to_hold_for_that_much_longer(lateness, low, high):
    stages, belief = controller({}, world={"walls": [[0.6, -2, 0.6, 2]]}), belief_at(0)
    stages.observe(belief, lateness, 1.0, may_reverse=True)
    assert low < stages.step(belief, ROUTE).command.v <= high


def test_after_a_halt_it_does_not_count_on_its_last_command():
    stages = controller({"command_delay": 0.5})
    stages.step(belief_at(0), ROUTE)
    stages.halt()
    assert stages.predict(belief_at(0.2)).pose[0] == 0


def test_it_waits_ten_seconds_longer_before_a_manoeuvre_with_someone_near():
    def starts_at(people):
        stages, route = controller(SLUGGISH, world={"walls": BEND}), np.array([[5.25, 0.75], [5.25, 4.0]])
        beliefs = (belief_at(tick / 10, pose=(1, 0.75, 0), people=people) for tick in range(200))
        return next(belief.time for belief in beliefs if stages.step(belief, route).path is not None)

    assert starts_at([[1, 2.5, 0, 0]]) - starts_at([]) == pytest.approx(10, abs=0.11)


def test_a_long_search_is_spread_over_ticks_and_finds_the_same_path(monkeypatch):
    def turn_round(nodes_per_tick):
        monkeypatch.setattr(hybrid_astar, "_NODES_PER_TICK", nodes_per_tick)
        stages = controller({"kinematics": "car", "radius": 0.3}, world={"walls": BEND})
        for tick in range(200):
            plan = stages.step(belief_at(tick / 10, pose=(3, 0.75, math.pi)), np.array([[5.25, 0.75], [5.25, 4.0]]))
            if plan.path is not None:
                break
            assert plan.command == Command()
        return tick, plan.path

    (at_once, path), (later, same_path) = turn_round(30_000), turn_round(20)
    assert at_once == 0 and 5 < later < 199
    np.testing.assert_array_equal(path, same_path)


def test_a_search_that_fails_expands_a_bounded_number_of_nodes_in_each_tick():
    walls = World([[-9, -9, 9, -9], [9, -9, 9, 9], [9, 9, -9, 9], [-9, 9, -9, -9]]).walls
    search = hybrid_astar.HybridAStar(RobotModel(), 0.3, 0.15)
    ticks = list(search.path(walls, np.array([8.5, 0, 0]), np.array([[12.0, 0]]), np.empty((0, 3)), 0.05))
    assert len(ticks) == 30_000 / 1500


def test_a_manoeuvre_ends_when_the_robot_is_far_off_its_path():
    follower = PathFollower(RobotModel(), np.array([[x, 0, 0, 0.15, 0] for x in np.arange(0.15, 2, 0.15)]))
    near, far = (follower.command(belief_at(0, pose=(0, y, 0)), 0.1) for y in (0.1, 0.3))
    assert near.v > 0 > near.omega and far is None


def test_seen_space_follows_a_loop_closure():
    seen, before, after = SeenSpace(Footprint.of(RobotModel())), np.zeros((1, 3)), np.array([[0.0, 2.0, 0.0]])
    seen.add(belief_at(0))
    seen.add(replace(belief_at(1, pose=(5, 2, 0)), correction=Correction(before, after)))
    assert seen.covers(after) and not seen.covers(before)
