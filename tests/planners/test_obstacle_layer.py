import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import layouts
from dynosim import Detections, Episode, Observation, Scan, Tracks, World, load_mind, load_scenario, read_map, run
from dynosim.core.records import Correction
from dynosim.planners.routes.navigator import Navigator
from dynosim.planners.routes.obstacle_layer import ObstacleLayer, ObstacleSettings
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.walls import cast_ray

HALL = [[0, -2, 12, -2], [0, 2, 12, 2], [0, -2, 0, 2], [12, -2, 12, 2]]
BOX = [[3, -0.5], [4, -0.5], [4, 0.5], [3, 0.5]]


def scan_of(world, beams=180, view=math.tau, facing=0.0):
    bearings = facing + (np.arange(beams) / beams - 0.5) * view
    return Scan(bearings, np.array([cast_ray(world.walls, 1.0, 0.0, math.cos(b), math.sin(b), 15.0) for b in bearings]))


def believed(time, scan):
    return load_mind({"prior": "cvm", "planner": "straight"}, start=(1, 0, 0)).step(Observation(time, scan=scan)).belief


@pytest.mark.parametrize("planner", ["mpc", "mppi", "dwa", "orca", "sfm"])
def test_every_planner_goes_round_a_box_that_is_on_no_plan(planner):
    rng = np.random.default_rng(list(planner.encode()))
    box = {"label": "box", "position": [rng.uniform(4, 8), rng.uniform(-0.3, 0.3)], "yaw": rng.uniform(0, 1.5)}
    world = {"walls": HALL, "objects": [box | {"size": [*rng.uniform(0.4, 1.2, 2).tolist(), 1]}]}
    scenario = {"world": world, "robot": {"start": [1, 0, 0], "goal": [11, 0]}, "scene": {"enabled": False}}
    assert run(scenario | {"prior": "cvm", "time_limit": 25}, planner=planner).outcome == "success"
    blind = scenario | {"prior": "cvm", "obstacles": {"enabled": False}}
    assert run(blind, planner="straight").outcome == "collision"


@pytest.mark.parametrize("beams", [90, 720])
def test_an_obstacle_is_remembered_out_of_view_and_cleared_when_seen_through(beams):
    plan = World(HALL)
    layer, clock = ObstacleLayer(ObstacleSettings(), SensorSettings()), iter(np.arange(0, 100, 0.1))

    def after(scan, ticks):
        belief = believed(0.0, scan)
        for _ in range(ticks):
            world = layer.update(replace(belief, time=next(clock)), Observation(0.0).people, plan)
        return world

    assert after(scan_of(plan, beams), 5) is plan
    seen = after(scan_of(World(HALL, [BOX]), beams), 6)
    assert seen.known is plan and np.allclose(seen.obstacles[:, 0], 3.0, atol=0.01)
    assert len(after(scan_of(plan, beams, view=math.pi, facing=math.pi), 50).obstacles) == len(seen.obstacles)
    assert after(scan_of(plan, beams), 50) is plan


def test_obstacles_follow_a_loop_closure():
    layer, belief = ObstacleLayer(ObstacleSettings(), SensorSettings()), believed(0.0, scan_of(World(polygons=[BOX])))
    nothing, without_people = World(), Observation(0.0).people
    before = layer.update(belief, without_people, nothing).obstacles
    moved = Correction(np.array([[1.0, 0, 0]]), np.array([[1.0, 2, 0]]))
    closed = replace(belief, time=0.1, scan=None, correction=moved)
    np.testing.assert_allclose(layer.update(closed, without_people, nothing).obstacles, before + np.array([0, 2, 0, 2]))


def test_walls_and_passers_by_leave_no_obstacles():
    frames = list(Episode(load_scenario("corridor", {"prior": "cvm", "planner": "dwa", "time_limit": 8}), seed=1))
    assert np.mean([frame.obstacles is not None for frame in frames]) < 0.1


@pytest.mark.parametrize("seed", [1, 2])
def test_it_finds_its_way_through_an_office_that_it_does_not_know(seed):
    layout = layouts.office(seed, rooms=2, door=1.0)
    start, goal = (np.reshape(room, (2, 2)).mean(axis=0).tolist() for room in layout.rooms[[0, 2]])  # back to back
    robot = {"start": start, "goal": goal, "radius": 0.25, "max_turn_rate": 2, "knows_floor_plan": False}
    scenario = {"world": layout.settings(), "robot": robot, "perception": "oracle", "prior": "cvm", "planner": "dwa"}
    episode = Episode(scenario | {"sensors": {"lidar": {"beams": 360}}})
    assert episode.mind.context.world.is_open
    assert episode.run().outcome == "success"
    assert max(layout.world.clearance(point) for point in episode.mind.context.world.obstacles[:, :2]) < 0.1


def test_it_looks_again_at_a_door_that_it_remembers_as_shut():
    walls = [*HALL, [6, -2, 6, -0.6], [6, 0.6, 6, 2]]
    cart = {"label": "cart", "position": [6, 0], "size": [0.4, 1.0, 1]}
    world = {"walls": walls, "events": [{"time": 0.5, "add": cart}, {"time": 8, "remove": "cart"}]}
    scenario = {"world": world, "robot": {"start": [1, 0, 0], "goal": [11, 0]}, "scene": {"enabled": False}}
    result = run(scenario | {"prior": "cvm", "time_limit": 30}, planner="mppi")
    assert result.outcome == "success" and result.time > 8


def test_a_grid_with_obstacles_holds_the_distances_to_them():
    points = np.random.default_rng(0).uniform([-3, -4], [15, 4], (30, 2))
    for known in (World(), World(HALL)):
        world = known.with_obstacles(np.hstack([points, points + 1e-6]))
        grid = world.grid(0.8)
        cells = np.argwhere(np.ones(grid.clearance.shape))[::37]
        expected = [world.clearance(centre, 0.8) for centre in grid.centres(cells)]
        np.testing.assert_allclose(grid.clearance[tuple(cells.T)], expected, atol=1e-5)


def test_a_saved_map_has_what_was_seen(cli, write):
    world = {"walls": HALL, "objects": [{"label": "box", "position": [3.5, 0], "size": [1, 1, 1]}]}
    scenario = {"world": world, "robot": {"start": [1, 0, 0]}, "scene": {"enabled": False}, "time_limit": 1}
    path = write("hall.yaml", str(scenario | {"prior": "cvm"}))
    assert cli("run", path, "--headless", "--save-map", "saved.yaml").code == 0
    saved = World(occupancy=read_map("saved.yaml"))
    assert saved.clearance(np.array([2.0, 0.0])) == pytest.approx(1.0, abs=0.1)
    assert cli("run", path, "--headless", "--save-map", "saved.yaml").code == 2


class StandingRobot:
    """At (1, 0), with an obstacle layer that is fed one kind of scan after another."""

    def __init__(self, plan=None):
        self.layer, self.plan, self.time = ObstacleLayer(ObstacleSettings(), SensorSettings()), plan or World(), 0.0
        self.belief = believed(0.0, None)

    def sees(self, world, ticks, blanked=lambda bearings: False):
        scan = scan_of(world, 360)
        for _ in range(ticks):
            self.time += 0.1
            faulty = replace(scan, ranges=np.where(blanked(scan.bearings), math.inf, scan.ranges))
            seen = self.layer.update(replace(self.belief, time=self.time, scan=faulty), Detections(), self.plan)
        return seen


@pytest.mark.parametrize("plan", [None, World(HALL)], ids=["no plan", "plan"])
@pytest.mark.parametrize("fault", ["sector", "dropouts", "all"])
def test_beams_without_a_return_erase_neither_a_wall_nor_a_box_in_front_of_one(plan, fault):
    rng, robot, walls = np.random.default_rng(0), StandingRobot(plan), [*HALL, [5, -2, 5, 2]]
    blanked = {
        "sector": lambda bearings: np.abs(bearings - 0.6) < 1.2,
        "dropouts": lambda bearings: rng.random(len(bearings)) < 0.6,
        "all": lambda _: True,
    }
    robot.sees(World(walls), 8)  # the wall behind the box
    before = robot.sees(world := World(walls, [BOX]), 20).obstacles
    after = robot.sees(world, 100, blanked[fault])
    assert len(before) > 20 and max(after.clearance(point) for point in before[:, :2]) < 0.06


def test_a_box_that_is_taken_from_open_ground_is_cleared():
    robot, fence = StandingRobot(), [[-3, -4, -3, 4]]
    assert robot.sees(World(fence, [BOX]), 10).clearance(np.array([2.5, 0.0])) < 0.6
    after = robot.sees(World(fence), 25)
    assert len(after.obstacles) > 20 and (after.obstacles[:, 0] < 0).all()


def test_a_door_onto_open_ground_is_cleared_once_no_other_route_is_left():
    room = [[0, -2, 3, -2], [0, 2, 3, 2], [0, -2, 0, 2], [3, -2, 3, -0.6], [3, 0.6, 3, 2]]
    mind = load_mind({"robot": {"knows_floor_plan": False}, "prior": "cvm", "planner": "straight"}, start=(1, 0, 0))
    mind.set_goal((6, 0))
    shut, opened = scan_of(World([*room, [3, -0.6, 3, 0.6]]), 360), scan_of(World(room), 360)
    gaps = []
    for tick in range(100):
        mind.step(Observation(tick / 10, scan=shut if tick < 30 else opened))
        gaps.append(mind.context.world.clearance(np.array([3.0, 0.0])))
    assert max(gaps[5:55]) < 0.1 and 0.45 < gaps[-1] < 0.7


@pytest.mark.parametrize(("half_length", "switches"), [(4.0, True), (0.6, False)])
def test_it_changes_to_a_route_that_has_opened_only_if_that_is_much_shorter(half_length, switches):
    context, belief = load_mind({"world": {"walls": [[-9, -9, 9, -9], [-9, 9, 9, 9]]}}).context, believed(0.0, None)
    fence = np.array([[4, y, 4, y + 0.05] for y in np.arange(-half_length, half_length, 0.05)])
    navigator = Navigator(replace(context, world=context.world.with_obstacles(fence)))
    navigator.set_stops(np.array([[7.0, 0.0]]), loop=False, search=False)
    detour = navigator.route(belief, can_stop=True)
    navigator.set_context(replace(context, world=context.world.with_obstacles(fence[:1] + np.array([0, -3, 0, -3]))))
    navigator._prune = lambda _, route, __: route  # a corner that is in sight would otherwise be skipped anyway
    assert len(detour) > 1 and (len(navigator.route(replace(belief, time=2.5), can_stop=True)) == 1) == switches


def test_a_tracked_person_leaves_no_marks():
    robot, person = StandingRobot(), World(polygons=[[[2.4, -0.2], [2.8, -0.2], [2.8, 0.2], [2.4, 0.2]]])
    tracks = Tracks(
        np.array([1]), np.array([[2.6, 0]]), np.zeros((1, 2)), np.zeros((1, 4, 4)), np.array([0.25]), np.zeros(1)
    )
    robot.belief = replace(robot.belief, people=tracks)
    assert robot.sees(person, 10).is_open and not StandingRobot().sees(person, 10).is_open
