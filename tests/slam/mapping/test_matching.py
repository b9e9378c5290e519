import math

import numpy as np
import pytest

from benchmarks.layouts import office
from dynosim.core.geometry import between, within
from dynosim.slam.mapping.correlative import Window, search
from dynosim.slam.mapping.icp import IcpSettings, align
from dynosim.slam.mapping.loop_closure import LoopCloser, Submap
from dynosim.slam.mapping.occupancy import OccupancyGrid
from dynosim.slam.mapping.pose_graph import Edge, PoseGraph
from dynosim.slam.mapping.surfels import build_index, extract_surfels, transform_surfels
from dynosim.world.world import World

CORRIDOR = World([(-99, -1, 99, -1), (-99, 1, 99, 1)])


def two_views(robot, world, first, second):
    """The first view's surfels in the world, and the second's in its own frame."""
    scans = [each.scan for each in robot.sense(world, np.array([first, second], float), beams=360)]
    reference, surfels = (extract_surfels(scan.points(), 0.0, 0.0, 30.0, 0.025) for scan in scans)
    return transform_surfels(reference, np.array(first, float)), surfels


def test_a_featureless_corridor_fixes_the_sideways_position_and_the_heading_only(robot):
    reference, surfels = two_views(robot, CORRIDOR, (0, 0, 0), (0.3, 0.1, 0.05))
    guess, covariance = np.array([0.4, 0.2, 0.0]), np.diag([0.1, 0.1, 0.05]) ** 2
    match = align(surfels, (reference, build_index(reference)), guess, covariance, IcpSettings())
    assert match.pose == pytest.approx([0.4, 0.1, 0.05], abs=0.015)
    sigmas = np.sqrt(np.linalg.inv(match.information + np.linalg.inv(covariance)).diagonal())
    assert sigmas[0] > 0.08 and sigmas[1] < 0.01


def test_a_featureless_corridor_closes_no_long_loop(robot):
    graph = PoseGraph(np.zeros(3))
    closer = LoopCloser(graph, IcpSettings(), OccupancyGrid)
    for node in range(12):  # along the corridor, and then, after a long and uncertain step, along an identical one
        if node:
            step, sigma = ([-13, 1.5, 0], 1.0) if node == 6 else ([3, 0, 0], 0.02)
            graph.extend(np.array(step, float), np.diag([sigma, sigma, 0.003]) ** 2)
        closer.submaps[node] = Submap(np.zeros(3), two_views(robot, CORRIDOR, (0, 0, 0), (0, 0, 0))[1], OccupancyGrid())
        list(closer.close(node, closer.submaps[node].surfels))
    assert not closer.closures


@pytest.mark.parametrize("seed", range(5))
def test_a_search_finds_the_pose_from_metres_away(robot, seed):
    layout, rng = office(seed), np.random.default_rng(seed)
    first = np.append(layout.doors[0], rng.uniform(-3, 3))
    second = first + np.array([0.1, 0.1, 1.0])
    reference, surfels = two_views(robot, layout.cluttered, first, second)
    peaks = search(surfels, reference, second + rng.uniform(-1, 1, 3) * [3, 3, 0.5], Window(3.0, 0.5), 0.3)
    assert peaks.complete and within(between(second, peaks.poses[0]), 0.15, 0.04)


def ring(nodes=40):
    """Two laps of a circle whose every step turns a little too far."""
    step, graph = np.array([1.0, 0, 2 * math.tau / nodes]), PoseGraph(np.zeros(3))
    for _ in range(nodes):
        graph.extend(step + np.array([0, 0, 0.01]), np.diag([0.02, 0.02, 0.01]) ** 2)
    return graph


def close(graph, first, second, pose):
    edge = Edge(first, second, pose, np.diag([0.02, 0.02, 0.004]) ** 2, closure=True)
    graph.add(edge)
    list(graph.solve([edge]))


def test_the_pose_graph_ignores_wrong_closures():
    clean, graph = ring(), ring()
    for node in range(0, 20, 2):
        close(clean, node, node + 20, np.zeros(3))
        close(graph, node, node + 20, np.zeros(3))
        if node in (6, 14):
            close(graph, node - 5, node + 19, np.array([3.0, -2, 1]))
    assert within(between(graph.poses[:20], graph.poses[20:40]), 0.06, 0.02)
    assert within(between(clean.poses, graph.poses), 0.1, 0.03)


def test_merging_nodes_keeps_the_constraints():
    steps, graph = np.random.default_rng(0).uniform(-1, 1, (12, 3)), PoseGraph(np.array([4.0, 5, 1]))
    for step in steps:
        graph.extend(step, np.diag([0.02, 0.05, 0.01]) ** 2)
    before = graph.poses.copy()
    for node in range(6, 12):
        graph.merge(node, node % 3)
    close(graph, 7, 12, between(before[7], before[12]))
    assert len(graph.edges) < 12 and within(between(before, graph.poses), 1e-6, 1e-6)
