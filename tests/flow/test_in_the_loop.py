"""The learner against the same samples fitted offline, and across loop closures."""

import math

import numpy as np
import pytest

from dynosim import Belief, Command, FlowBinder, FlowMap, Forecast, Tracks
from dynosim.core.geometry import rotation, to_world
from dynosim.core.records import Correction
from dynosim.flow.learner import FlowLearner
from dynosim.flow.mixtures.gaussians import DX, HEADING, WEIGHT
from dynosim.flow.settings import FlowSettings
from dynosim.scene.nodes import Place

METHODS = ("blend", "rheos", "online", "history", "interval", "histogram", "stef")
HEADINGS = np.linspace(-3, 3, 13)[:, None]


def belief(time, positions=(), velocities=(), correction=None, unseen=0.0, variance=0.0):
    positions, velocities = np.reshape(positions, (-1, 2)), np.reshape(velocities, (-1, 2))
    ones = np.ones(len(positions))
    people = Tracks(
        np.arange(len(ones)), positions, velocities, variance * ones[:, None, None] * np.eye(4), ones, unseen * ones
    )
    return Belief(time, np.zeros(3), np.eye(3), Command(), people, Forecast(np.ones(1)), correction=correction)


def learner(flow=None, **settings):
    return FlowLearner(FlowSettings(learn=True, **settings), flow)


def crowd(count, heading=0.0, seed=0, low=(0, 0), high=(3, 2)):
    rng = np.random.default_rng(seed)
    return rng.uniform(low, high, (count, 2)), rng.normal((1.2, 0), 0.15, (count, 2)) @ rotation(heading).T


def rigid(pose):
    return Correction(np.zeros((1, 3)), np.array([pose], float))


@pytest.mark.parametrize("method", METHODS)
def test_the_loop_gives_the_map_that_its_samples_give_offline(method, tmp_path):
    settings = {"method": method, "capacity": 15}
    loop, offline, probes = learner(batch=5, **settings), FlowMap(**settings), crowd(40, seed=999)[0]
    for batch in range(4):
        ticks = [(5 * batch + tick / 10, *crowd(12, math.pi * (batch > 1), 50 * batch + tick)) for tick in range(50)]
        for time, positions, velocities in ticks:
            velocities[0] = 0  # someone who stands is given a random heading
            loop.update(belief(time, positions, velocities))
            if time == 12:
                loop.map.save(tmp_path / "halfway.npz")
        times, positions, velocities = zip(*ticks[::5], strict=True)
        offline.fit(np.vstack(positions), np.vstack(velocities), np.repeat(times, 12))
        np.testing.assert_allclose(loop.map.density(probes, HEADINGS, 1.2), offline.density(probes, HEADINGS, 1.2))
    assert loop.map.observations == 480
    assert offline.density(probes, math.pi, 1.2).mean() > 0.2


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_map_keeps_learning_like_the_live_one(method, tmp_path):
    live = FlowMap(method=method)
    live.fit(*crowd(200))
    live.save(tmp_path / "m.npz")
    flows, probes = (live, FlowMap.load(tmp_path / "m.npz")), crowd(40, seed=9)[0]
    for flow in flows:
        flow.fit(*crowd(200, 0.3, seed=1))
    np.testing.assert_allclose(*(flow.density(probes, HEADINGS, 1.2) for flow in flows))


def test_only_people_in_sight_with_a_known_velocity_are_learned_from():
    loop = learner()
    for time, uncertain in enumerate([{"unseen": 0.1}, {"variance": 1.0}, {}]):
        loop.update(belief(time, *crowd(5), **uncertain))
    assert loop.map.observations == 5


@pytest.mark.parametrize("method", METHODS)
def test_many_small_closures_add_up_to_one_large_one(method, tmp_path):
    loop, (points, velocities), step = learner(method=method), crowd(600), np.array([0.03, 0.01, math.pi / 200])
    loop.update(belief(0, points, velocities))
    loop.map.refit()
    expected, pose = loop.map.density(points, HEADINGS, 1.2), np.zeros(3)
    for tick in range(100):
        loop.update(belief(1 + tick / 10, correction=rigid(step)))
        pose = np.append(to_world(step, pose[:2]), pose[2] + step[2])
    loop.map.save(tmp_path / "m.npz")
    for flow in (loop.map, FlowMap.load(tmp_path / "m.npz")):
        found = flow.density(to_world(pose, points), HEADINGS + pose[2], 1.2)
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=0.02 * (method == "blend") + 1e-6)
    # It keeps learning in the cells that have moved, as an unmoved map does in its own.
    still, (more, faster) = learner(method=method), crowd(600, 0.8, seed=1)
    still.update(belief(0, points, velocities))
    still.update(belief(200, more, faster))
    more = np.floor(more) + 0.5 + 0.6 * (more % 1 - 0.5)
    loop.update(belief(200, to_world(pose, more), faster @ rotation(pose[2]).T))
    assert (len(loop.map) <= 8, loop.map.observations) == (True, 1200)
    found = loop.map.density(to_world(pose, points), HEADINGS + pose[2], 1.2).mean(axis=1)
    np.testing.assert_allclose(found, still.map.density(points, HEADINGS, 1.2).mean(axis=1), atol=0.15 * found.max())


@pytest.mark.parametrize("method", METHODS)
def test_a_closure_merges_the_second_pass_into_the_first(method, tmp_path):
    """The second pass was seen 3 m aside and turned, from a pose that lies nearer to the first pass's cells."""
    loop, drift = learner(method=method), np.array([0.0, 3.0, math.pi / 2])
    (points, velocities), (again, later) = crowd(400), crowd(400, seed=1, high=(6, 2))
    loop.update(belief(0, points, velocities))
    loop.update(belief(10, to_world(drift, again), later @ rotation(drift[2]).T))
    before, after = np.array([[0, 9, 0], drift]), np.array([[0, 9, 0], [0, 0, 0.0]])
    loop.update(belief(11, correction=Correction(before, after, np.array([0.0, 10.0]))))
    loop.map.save(tmp_path / "m.xml")
    for flow in (loop.map, FlowMap.load(tmp_path / "m.xml")):
        east, north = flow.density(again, [[0], [math.pi / 2]], 1.2).mean(axis=1)
        assert (len(flow), east > 1, north < 0.05) == (12, True, True)
    assert (loop.map.observations, loop.map.cells.table["mass"].sum()) == (800, 800)


def test_a_closure_does_not_move_the_initial_map():
    given = FlowMap()
    given.fit(*crowd(300))
    expected, loop = given.density((1, 1), HEADINGS, 1.2), learner(given)
    loop.update(belief(0, *crowd(300, low=(10, 0), high=(12, 2))))
    loop.update(belief(1, correction=rigid([0, 5, 0])))
    np.testing.assert_allclose(given.density((1, 1), HEADINGS, 1.2), expected, atol=1e-3)
    assert (given.density([(11, 1), (11, 6)], 0, 1.2) > 1).tolist() == [False, True]


@pytest.mark.parametrize("cell", [0.25, 1.0])
@pytest.mark.parametrize("method", METHODS)
def test_binding_changes_nothing_until_a_place_moves(method, cell):
    flow, (points, velocities) = FlowMap(method=method, cell=cell), crowd(1500)
    flow.fit(points, velocities)
    expected, binder = flow.density(points, HEADINGS, 1.2), FlowBinder(flow, reach=2)
    place, elsewhere = Place(id="p", position=(1.4, 1), heading=0.5), Place(id="q", position=(-9, 0))
    binder.bind([elsewhere, place])
    flow.refit()
    np.testing.assert_array_equal(flow.density(points, HEADINGS, 1.2), expected)
    place.position, place.heading = (10.4, 20.6), 0.5 + math.pi / 2
    moved = to_world(np.array([10.4, 20.6, math.pi / 2]), points - (1.4, 1))
    for places in ([place], [], [Place(id="p", position=(0, 0))]):  # a removed place no longer moves its cells
        binder.follow(places)
        np.testing.assert_allclose(flow.density(moved, HEADINGS + math.pi / 2, 1.2), expected, rtol=1e-3, atol=0.02)
    assert flow.observations == 1500


def test_cells_out_of_reach_are_not_bound():
    flow, place = FlowMap(), Place(id=1, position=(0, 0))
    flow.fit([(0.5, 0.5), (4.5, 0.5)], [(1, 0)] * 2)
    binder = FlowBinder(flow)
    binder.bind([place])
    place.position = (0, 9)
    binder.follow([place])
    assert flow.cells.table["centre"].tolist() == [[0.5, 9.5], [4.5, 0.5]]


def test_merged_cells_keep_their_samples_positions():
    loop = learner()
    loop.update(belief(0, [(0.5, 0.5)] * 9, [(1, 0)] * 9))
    loop.update(belief(1, [(5.5, 0.5)] * 9, [(-1, 0)] * 9))
    poses = np.array([[0, 0, 0], [5, 0, 0.0]])
    loop.update(belief(2, correction=Correction(poses, poses * [0.06, 1, 1])))
    (mixture,) = loop.map.lookup().mixtures
    found = sorted(np.abs(mixture[:2, [HEADING, WEIGHT, DX]]).tolist())
    np.testing.assert_allclose(found, [[0, 0.5, 0], [math.pi, 0.5, 0.3]], atol=1e-6)
