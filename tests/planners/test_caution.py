import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynosim import Belief, Command, Episode, Forecast, PlannerContext, Tracks, World, load_scenario
from dynosim.control.controller import Controller
from dynosim.core.records import Scan
from dynosim.core.robot import RobotModel
from dynosim.planners.local.predictive.hazards import split_modes
from dynosim.planners.local.predictive.mpc import Mpc
from dynosim.planners.local.predictive.occlusions import find_occlusions
from dynosim.planners.settings import PlannerSettings
from dynosim.sensors.lidar import cast_beams

TIMES = np.arange(1, 21) / 10
ROUTE = np.array([[9.0, 0.0]])
BRAKES_GENTLY = {"max_speed": 1.5, "max_acceleration": 1.0}


def tracks(positions, velocities):
    positions, velocities = np.reshape(positions, (-1, 2)).astype(float), np.reshape(velocities, (-1, 2)).astype(float)
    count = len(positions)
    return Tracks(
        np.arange(count), positions, velocities, np.zeros((count, 4, 4)), np.full(count, 0.2), np.zeros(count)
    )


def belief_of(positions=(), velocities=(), speed=0.0):
    people = tracks(positions, velocities)
    means = people.positions[:, None] + TIMES[:, None] * people.velocities[:, None]
    forecast = Forecast(TIMES, means, np.tile(1e-4 * np.eye(2), (len(means), 20, 1, 1)))
    return Belief(0.0, np.zeros(3), np.zeros((3, 3)), Command(speed), people, forecast)


def mpc(robot=None, world=None, **settings):
    robot = RobotModel(**(robot or {"kinematics": "holonomic"}))
    return Mpc(PlannerContext(robot, world or World(), 0.1, 0.3, PlannerSettings(mpc=settings), None))


def left_or_right():
    sides = np.repeat([1.0, -1.0], 8) + np.random.default_rng(0).normal(0, 0.03, 16)
    samples = np.stack([np.tile(4 - TIMES, (16, 1)), sides[:, None] * np.minimum(TIMES, 1.2)], axis=2)[None]
    offsets = samples - samples.mean(axis=1, keepdims=True)
    covariances = np.einsum("nshi,nshj->nhij", offsets, offsets) / 16 + 1e-4 * np.eye(2)
    return Forecast(TIMES, samples.mean(axis=1), covariances, samples)


def test_someone_who_may_go_left_or_right_does_not_block_the_middle():
    belief = replace(belief_of([4, 0], [-1, 0]), forecast=left_or_right())
    assert np.abs(mpc(courtesy=0, modes=True).plan(belief, ROUTE).path[:, 1]).max() < 0.1
    assert np.abs(mpc(courtesy=0, modes=False).plan(belief, ROUTE).path[:, 1]).max() > 0.5


def test_modes_are_found_only_where_there_are_two():
    modes, rows, chances = split_modes(left_or_right())
    assert rows.tolist() == [0, 0] and chances.tolist() == [0.5, 0.5]
    assert sorted(modes.means[:, -1, 1]) == pytest.approx([-1.2, 1.2], abs=0.05)
    samples = np.random.default_rng(0).normal(size=(200, 16, 1, 2)) * TIMES[:, None]
    assert len(split_modes(replace(belief_of(*np.zeros((2, 200, 2))).forecast, samples=samples))[1]) < 210


@given(st.floats(1.0, 2.5), st.floats(0.6, 1.2))
def test_it_could_halt_if_the_person_ahead_stopped_short(ahead, pace):
    """In a passage too narrow to overtake in, against the closed form of both braking distances."""
    passage = World([[-1, side, 12, side] for side in (0.55, -0.55)])
    path = mpc(BRAKES_GENTLY, passage, courtesy=0).plan(belief_of([ahead, 0], [pace, 0], 0.5), ROUTE).path[:20, 0]
    rests_at = path + np.diff(path, prepend=0) ** 2 / (2 * 0.1**2 * 1.0)
    assert (rests_at < ahead + pace * TIMES + pace**2 / (2 * 3.0) - 0.2 - 0.35).all()


@pytest.mark.parametrize("limit", [{}, {"max_acceleration": 1.0}])
def test_only_a_robot_that_takes_time_to_stop_is_slowed_for_those_it_sees(limit):
    passage, belief = World([[-1, side, 12, side] for side in (0.55, -0.55)]), belief_of([1.0, 0], [1.0, 0], 1.0)
    wary, free = (
        mpc({"max_speed": 1.5} | limit, passage, halting=halting).plan(belief, ROUTE).path for halting in (True, False)
    )
    assert np.array_equal(wary, free) == (not limit)


def test_a_solved_plan_is_left_at_once_for_someone_who_steps_into_it():
    planner, aside = mpc(), belief_of([2.0, 0.3], [0, 0])
    first = planner.plan(aside, ROUTE).path
    intruder = first[7]
    later = replace(belief_of([[2.0, 0.3], intruder], np.zeros((2, 2))), time=0.1, pose=np.append(first[0], 0.0))
    assert np.linalg.norm(planner.plan(later, ROUTE).path - intruder, axis=1).min() > 0.2 + RobotModel().radius


@pytest.mark.parametrize("planner", ["mpc", "mppi", "dwa"])
def test_it_does_not_back_away_from_someone_into_what_it_has_never_seen(planner):
    def slowest(knows_floor_plan):
        scenario = {
            "time_limit": 1.5,
            "world": {"walls": [[-3, -0.6, 9, -0.6], [-3, 0.6, 9, 0.6]]},
            "robot": {"preset": "jackal", "start": [0, 0, 0], "goal": [8, 0], "visible": False},
            "crowd": {"people": [{"start": [1.4, 0], "waypoints": [[-2.5, 0]]}]},
        }
        episode = Episode(load_scenario(scenario, {"robot.knows_floor_plan": knows_floor_plan}), planner=planner)
        return min(frame.robot.motion.v for frame in episode)

    assert slowest(True) < -0.2 and slowest(False) > -0.1


def test_a_corner_makes_an_occlusion_and_a_plain_wall_none():
    bearings = np.linspace(-math.pi, math.pi, 360, endpoint=False)

    def occlusions(walls):
        world = World(walls)
        ranges = cast_beams(world.walls, np.zeros(3), bearings, 15.0, np.empty((0, 2)), np.empty(0))
        return find_occlusions(replace(belief_of(), scan=Scan(bearings, ranges)), world.walls)

    assert not len(occlusions([[-30, 0.5, 30, 0.5]]))
    (spot,) = occlusions([[-30, 0.5, 2, 0.5], [2, 0.5, 2, 9]])
    assert math.dist(spot, [2, 0.5]) < 0.6 and spot[1] > spot[0] / 4  # behind the line of sight


def test_it_passes_a_doorway_more_slowly_than_if_nobody_could_be_in_it():
    walls = [[-1, -0.6, 10, -0.6], [-1, 0.6, 4, 0.6], [4, 0.6, 4, 4], [5.2, 0.6, 5.2, 4], [5.2, 0.6, 10, 0.6]]
    scenario = {"world": {"walls": walls}, "robot": {"start": [0, 0, 0], "goal": [9, 0], **BRAKES_GENTLY}}

    def speed_before_it(changes):
        episode = Episode(load_scenario(scenario, changes))
        slowest = min(frame.robot.motion.v for frame in episode if 2.5 < frame.robot.pose[0] < 4.5)
        assert episode.result().outcome == "success"
        return slowest

    assert speed_before_it({}) < speed_before_it({"planners.mpc.hidden_speed": 0}) - 0.2


def test_it_avoids_a_distant_contact_earlier_if_people_ignore_it():
    standing, planner = belief_of([4.9, 0.1], [0, 0]), mpc(courtesy=0, penalty_decay=0.4)
    ignored = Mpc(replace(planner.context, robot_visible=False))
    gaps = [np.hypot(*(each.plan(standing, ROUTE).path - [4.9, 0.1]).T).min() for each in (planner, ignored)]
    assert gaps[0] < 0.55 < gaps[1]


def test_wariness_counts_only_if_people_ignore_the_robot():
    standing = belief_of([4.9, 0.1], [0, 0])

    def path(wariness, visible):
        context = mpc(wariness=wariness, courtesy=0, penalty_decay=0.4).context
        return Mpc(replace(context, robot_visible=visible)).plan(standing, ROUTE).path

    assert np.array_equal(path(10, True), path(1, True)) and np.array_equal(path(1, False), path(1, True))
    assert not np.array_equal(path(10, False), path(1, False))


def test_it_turns_back_from_a_row_of_people_who_leave_no_way_through():
    row = belief_of([[1.6, y] for y in np.arange(-6, 6.1, 0.5)], [[-1, 0]] * 25)
    path = mpc({"max_speed": 1.5, "max_turn_rate": 3.0}, penalty_decay=2.2).plan(row, ROUTE).path
    assert (1.6 - TIMES - path[:20, 0]).min() > 0.5


def test_it_goes_round_a_pair_rather_than_between_them():
    pair = belief_of([[2.5, 0.75], [2.5, -0.75]], np.zeros((2, 2)))

    def passes_at(**settings):
        path = mpc(risk=0.5, **settings).plan(pair, ROUTE).path
        return abs(path[np.abs(path[:, 0] - 2.5).argmin(), 1])

    assert passes_at(courtesy=0) < 0.2 and passes_at() > 1.0


def test_it_keeps_clear_of_a_walker_who_is_not_confirmed_yet():
    belief = replace(belief_of(), suspects=tracks([3, 0], [-1, 0]))
    planner = mpc()
    path = Controller(planner, planner.context).step(belief, ROUTE).path
    assert np.hypot(path[:20, 0] - (3 - TIMES), path[:20, 1]).min() > 0.55


def test_it_does_not_oscillate_between_two_sides():
    """Someone stands dead ahead, and their estimate jitters from side to side."""
    planner, sides = mpc(), []
    for tick in range(8):
        belief = replace(belief_of([2.5, 0.03 * (-1) ** tick], [0, 0]), time=tick / 10)
        sides.append(np.sign(planner.plan(belief, ROUTE).path[:, 1].sum()))
    assert abs(sum(sides)) == 8


def drive(planner, belief, ticks=40):
    """The positions of a holonomic robot that follows its plans, while everyone follows their forecast."""
    positions = [belief.pose[:2]]
    for tick in range(ticks):
        moved = belief.people.positions + tick / 10 * belief.people.velocities
        now = belief_of(moved, belief.people.velocities)
        forecast = replace(now.forecast, covariances=belief.forecast.covariances)
        motion = Command(v=(step := 10 * (positions[-1] - positions[max(tick - 1, 0)]))[0], lateral=step[1])
        now = replace(now, time=tick / 10, pose=np.append(positions[-1], 0.0), motion=motion, forecast=forecast)
        planner.context.timing.update(now.time)
        positions.append(planner.plan(now, ROUTE).path[0])
    return np.array(positions)


def uncertain(belief, sigma):
    return replace(belief, forecast=replace(belief.forecast, covariances=belief.forecast.covariances * sigma**2 / 1e-4))


@pytest.mark.parametrize(
    ("key", "bold", "careful"),
    [
        ("risk", 0.4, 0.05),
        ("margin", 0.0, 0.3),
        ("penalty", 10, 1000),
        ("penalty_decay", 0.1, 3.0),
        ("courtesy", 0.0, 20),
        ("personal_space", 0.2, 1.5),
        ("stray_speed", 0.0, 2.0),
    ],
)
def test_each_key_widens_the_berth_that_it_gives_someone(key, bold, careful):
    belief, robot = uncertain(belief_of([4, 0.3], [0, 0]), 0.15), {"kinematics": "holonomic", "max_acceleration": 2}
    others = {"courtesy": 2} if key == "personal_space" else {}  # at the default weight, contact decides the berth
    paths = (drive(mpc(robot, **others, **{key: value}), belief, 60) for value in (bold, careful))
    near, far = (np.hypot(*(path - [4, 0.3]).T).min() for path in paths)
    assert near + 0.03 < far


def test_by_default_the_covariance_does_not_change_the_path():
    sure, unsure = (drive(mpc(), uncertain(belief_of([4, 0.3], [0, 0]), sigma), 40) for sigma in (0.01, 0.5))
    assert np.array_equal(sure, unsure)


def test_it_passes_behind_someone_who_crosses():
    path = drive(mpc(), belief_of([3.6, -2.0], [0, 1.0]))
    tick = np.flatnonzero(path[:, 0] > 3.6)[0]
    assert path[tick, 1] < -2.0 + tick / 10 - 0.55


@pytest.mark.parametrize("side", [1, -1])
def test_it_keeps_to_the_chosen_side_of_a_corridor(side):
    corridor = World([[-1, y, 12, y] for y in (1.5, -1.5)])
    assert side * drive(mpc(world=corridor, keep_right=side / 2), belief_of(), 25)[-1, 1] < -0.4


def test_it_relaxes_its_margins_when_they_close_the_only_way():
    corridor = World([[-2, y, 12, y] for y in (1.2, -1.2)])
    belief = uncertain(belief_of([[2.0, -0.85], [2.0, 0.85]], np.zeros((2, 2))), 0.25)
    planners = (mpc(world=corridor, risk=0.01, penalty=90, patience=seconds) for seconds in (100, 1))
    patient, impatient = (drive(planner, belief, 70)[-1, 0] for planner in planners)
    assert patient < 2.0 < impatient
