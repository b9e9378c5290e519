"""What must not move the map: clutter, objects that have gone, and wrong loop closures."""

import math

import numpy as np
import pytest

from dynosim.core.geometry import between, compose
from dynosim.core.tracker_settings import MappingSettings
from dynosim.slam.mapping.icp import IcpSettings, align
from dynosim.slam.mapping.loop_closure import LoopCloser, Submap
from dynosim.slam.mapping.mapper import Mapper
from dynosim.slam.mapping.occupancy import OccupancyGrid
from dynosim.slam.mapping.pose_graph import Edge, PoseGraph
from dynosim.slam.mapping.surfels import build_index, extract_surfels
from dynosim.world.world import World

WALLS = [(-3, -2, 4, -2), (4, -2, 4, 3), (4, 3, -3, 3), (-3, 3, -3, -2)]
ROOM, ORIGIN = World(WALLS), np.zeros(3)


def scan_of(robot, world):
    return next(robot.sense(world, ORIGIN[None], beams=360)).scan


def surfels_of(scan):
    return extract_surfels(scan.points(), 0.0, 0.0, 30.0, 0.025)


def submap_of(scan):
    grid = OccupancyGrid()
    for _ in range(4):
        grid.insert(ORIGIN, scan)
    return Submap(ORIGIN, surfels_of(scan), grid)


def closures_on_return(old, new, drift, visits):
    """The count of closures after each new submap, when the robot is back at `old` but `drift` metres off."""
    graph = PoseGraph(ORIGIN)
    closer, counts = LoopCloser(graph, IcpSettings(), OccupancyGrid), []
    closer.submaps[0] = old
    for x in (20, 20, -20, -20, drift):
        graph.extend(np.array([x, 0.0, 0]), np.diag([0.1, 0.1, 0.001]) ** 2)
    for node in range(5, 5 + visits):
        closer.submaps[node] = new
        list(closer.close(node, new.surfels))
        counts.append(closer.closures)
        graph.extend(ORIGIN, 1e-6 * np.eye(3))
    return counts


@pytest.mark.parametrize("against_walls", [False, True])
def test_a_cabinet_in_front_of_a_wall_does_not_bias_icp(robot, against_walls):
    reference = surfels_of(scan_of(robot, ROOM))
    surfels = surfels_of(scan_of(robot, World([*WALLS, (-1, -1.8, 1.5, -1.8)])))
    target = ROOM.walls if against_walls else (reference, build_index(reference))
    match = align(surfels, target, np.array([0.05, 0.05, 0.01]), np.diag([0.1, 0.1, 0.02]) ** 2, IcpSettings())
    assert match.pose == pytest.approx(ORIGIN, abs=0.015)


@pytest.mark.parametrize("removed", [False, True])
def test_a_surface_is_matched_only_until_beams_pass_through_it(robot, removed):
    screen = [(1, -1.5, 1, 1.5)]
    mapper, unmasked = Mapper(ORIGIN, MappingSettings(), 0.02), np.zeros(360, bool)
    for time in range(40):
        world = ROOM if removed and time >= 20 else World(WALLS + screen)
        mapper.add(time, scan_of(robot, world), unmasked, ORIGIN, np.zeros((3, 3)))
    fit = mapper.match(scan_of(robot, World(screen)), unmasked, ORIGIN, 1e-4 * np.eye(3)).fit
    assert fit == pytest.approx(0 if removed else 1, abs=0.1)


def test_a_similar_room_closes_no_loop_if_it_has_walls_in_free_space(robot):
    room = submap_of(scan_of(robot, ROOM))
    assert closures_on_return(room, room, 0.1, 1) == [1]
    divided = submap_of(scan_of(robot, World([*WALLS, (2.5, -2, 2.5, 1), (-1.5, 2, 1, 2), (-2, -1, -2, 1)])))
    assert closures_on_return(room, divided, 0.1, 1) == [0]


def test_a_closure_that_moves_the_map_far_waits_for_a_second_one(robot):
    room = submap_of(scan_of(robot, ROOM))
    assert closures_on_return(room, room, 1.0, 2) == [0, 2]


def test_an_edge_that_moves_to_a_host_node_keeps_its_uncertainty():
    graph, covariance = PoseGraph(ORIGIN), np.diag([0.01, 0.03, 0.02]) ** 2
    step, offset = np.array([2.0, 0, 0.3]), np.array([1.0, 3, math.pi / 2])
    graph.extend(step, np.eye(3))
    graph.extend(offset, np.eye(3))
    graph.merge(2, 1)
    graph.add(Edge(0, 2, graph.poses[2], covariance, closure=True))
    # Sample node 2 from the edge, and find where each sample puts its host.
    samples = compose(graph.poses[2], np.random.default_rng(0).multivariate_normal(ORIGIN, covariance, 20_000))
    errors = between(step, compose(samples, between(offset, ORIGIN)))
    assert graph.edges[0, 1].covariance == pytest.approx(np.cov(errors.T), abs=1e-4)
