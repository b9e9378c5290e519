import math
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynosim import Command, InputError, load_scenario, run
from dynosim.agents.models.neighbours import close_pairs
from dynosim.sim.simulation import Simulation


def simulate(seconds, seed=0, **scenario):
    """The crowd at each tick."""
    simulation = Simulation(load_scenario(scenario), seed)
    history = [simulation.people]
    for _ in range(round(seconds * 10)):
        simulation.step(Command())
        history.append(simulation.people)
    return history


def paths(seconds, **scenario):
    return np.array([people.positions for people in simulate(seconds, **scenario)])


def top_speed(history):
    return max(np.hypot(*people.velocities.T).max(initial=0) for people in history)


def test_a_lone_person_accelerates_as_in_the_closed_form():
    path = paths(3, crowd={"people": [{"start": [0, 0, 0], "waypoints": [[50, 0]], "speed": 1.2}]})
    t = np.arange(31) / 10
    np.testing.assert_allclose(path[:, 0, 0], 1.2 * (t - 0.5 * (1 - np.exp(-t / 0.5))), atol=0.015)


@given(st.integers(0, 1000), st.integers(2, 400), st.sampled_from([3.0, 30.0, 500.0]))
def test_the_neighbour_grid_finds_what_all_pairs_finds(seed, count, spread):
    x, y = np.random.default_rng(seed).uniform(-spread, spread, (2, count))
    expected = np.argwhere(np.triu(np.hypot(x[:, None] - x, y[:, None] - y) < 1.7, 1))
    assert sorted(np.sort(close_pairs(x, y, 1.7)).tolist()) == expected.tolist()


@pytest.mark.parametrize("model", ["hsfm", "orca"])
@pytest.mark.parametrize("count", [2, 6])
def test_coincident_people_separate_smoothly(count, model):
    history = simulate(6, crowd={"model": model, "people": [{"start": [1, 1]}] * count})
    positions = history[-1].positions
    assert np.linalg.norm(positions[:, None] - positions, axis=2)[np.triu_indices(count, 1)].min() > 0.59
    assert top_speed(history) < 2.5


@pytest.mark.parametrize("model", ["hsfm", "orca"])
def test_people_face_to_face_get_past(model):
    people = [
        {"start": [0, 0], "waypoints": [[8, 0]], "speed": 1},
        {"start": [8, 0], "waypoints": [[0, 0]], "speed": 1},
    ]
    np.testing.assert_allclose(paths(30, crowd={"model": model, "people": people})[-1], [[8, 0], [0, 0]], atol=0.2)


@pytest.mark.parametrize("model", ["hsfm", "orca"])
def test_people_find_their_way_out_of_a_u(model):
    walls = [[0, 2, 4, 2], [4, 2, 4, -2], [4, -2, 0, -2]]
    crowd = {"model": model, "people": [{"start": [3, y], "waypoints": [[8, 2 * y]]} for y in (-1, 0, 1)]}
    path = paths(30, world={"walls": walls}, crowd=crowd)
    np.testing.assert_allclose(path[-1], [[8, -2], [8, 0], [8, 2]], atol=0.3)
    assert (path[..., 0].min(axis=0) < 0).all()


def test_a_crowd_gets_through_a_door_at_plausible_speeds():
    walls = [[0, 0, 8, 0], [0, 8, 8, 8], [0, 0, 0, 8], [8, 0, 8, 3.4], [8, 4.6, 8, 8]]
    route = {"start": {"x": [0, 8], "y": [0, 8]}, "waypoints": [[15, 4]]}
    history = simulate(90, world={"walls": walls}, crowd={"count": 50, "routes": [route]})
    x, y = np.moveaxis(np.array([people.positions for people in history]), -1, 0)
    assert (x[-1] > 8).all()
    assert (np.abs(y[1:][(x[:-1] < 8) != (x[1:] < 8)] - 4) < 0.6).all()
    assert top_speed(history) < 3


def test_looping_and_waiting():
    person = {
        "start": [0, 0],
        "waypoints": [{"x": 4, "y": 0, "wait": 3}, [0, 0]],
        "then": "loop",
        "speed": 1.2,
    }
    x = paths(40, crowd={"people": [person]})[:, 0, 0]
    edges = np.flatnonzero(np.diff(x > 3.6))
    assert len(edges) >= 4
    assert 3 < (edges[1] - edges[0]) / 10 < 5.5


def test_a_queue_serves_one_at_a_time():
    stops = [{"x": 6, "y": 0, "wait": 3, "queue": True, "heading": math.pi}, [6, 5]]
    people = [{"start": [-k, 0.3 * k], "waypoints": stops, "then": "leave", "speed": 1.2} for k in range(4)]
    history = simulate(45, crowd={"people": people})
    served = [p.ids[np.hypot(*(p.positions - [6, 0]).T) < 0.35].tolist() for p in history]
    order = [ids[0] for ids in served if ids]
    assert order == sorted(order)
    assert min(order.count(person) for person in range(1, 5)) >= 30
    assert len(history[-1].ids) == 0


def test_a_group_stays_together_despite_different_speeds():
    def final_gap(group):
        people = [{"start": [0, y], "waypoints": [[60, y]], "speed": 1 + y / 2, "group": group} for y in (0, 0.8)]
        return math.dist(*paths(20, crowd={"people": people})[-1])

    assert final_gap("friends") < 2.5
    assert final_gap(None) > 7


def test_sources_and_sinks_follow_their_schedules():
    source = {"start": {"x": 0, "y": [-8, 8]}, "sinks": ["gate"], "rate": [[0, 0], [10, 2], [40, 0]]}
    sink = {"at": {"x": 6, "y": [-8, 8]}, "rate": [[0, 0], [50, 1]]}
    present = [len(people.ids) for people in simulate(70, crowd={"sources": [source], "sinks": {"gate": sink}})]
    assert present[100] == 0
    assert 40 < present[420] == present[500] < 80
    assert present[500] - present[700] == pytest.approx(20, abs=1)


def test_only_a_visible_robot_deflects():
    crowd = {"people": [{"start": [4, 0.2], "waypoints": [[-4, 0.2]], "speed": 1.2}]}
    alone = paths(8, crowd=crowd)
    np.testing.assert_array_equal(paths(8, crowd=crowd, robot={"visible": False}), alone)
    assert np.abs(paths(8, crowd=crowd, robot={"visible": True}) - alone).max() > 0.3


@pytest.mark.parametrize(
    ("crowd", "message"),
    [
        ({"count": 500}, "people fit"),
        ({"people": [{"start": [2, 0]}]}, r"people\.0\.start.*inside a wall"),
        ({"people": [{"start": [2, 2], "waypoints": [[9, 9]]}]}, "unreachable"),
        ({"sources": [{"start": [2, 2], "waypoints": [[9, 9]], "rate": 1}]}, "unreachable"),
        ({"model": "hsmf"}, "did you mean 'hsfm'"),
    ],
)
def test_impossible_crowds_are_refused(crowd, message):
    with pytest.raises(InputError, match=message):
        simulate(0, world={"walls": [[0, 0, 4, 0], [4, 0, 4, 4], [4, 4, 0, 4], [0, 4, 0, 0]]}, crowd=crowd)


@pytest.mark.skipif(bool(find_spec("pyminisim")), reason="pyminisim is installed")
def test_missing_pyminisim_gives_the_install_command():
    with pytest.raises(InputError, match="install it with `pip install --no-deps"):
        simulate(0, crowd={"model": "pyminisim"})


@pytest.mark.skipif(not find_spec("pyminisim"), reason="pyminisim is not installed")
def test_pyminisim_moves_people_as_hsfm_does():
    people = [
        {"start": [4, 0.5], "waypoints": [[-20, 0.5]], "speed": 1.2},
        {"start": [-4, 3], "waypoints": [[20, 3]], "speed": 1.0},
        {"start": [4, 3.5], "waypoints": [[-20, 3.5]], "speed": 1.4},
    ]
    ours, theirs = (paths(6, robot={}, crowd={"model": model, "people": people}) for model in ("hsfm", "pyminisim"))
    assert (np.ptp(theirs[..., 1], axis=0) > 0.1).all()
    np.testing.assert_allclose(ours, theirs, atol=0.12)


@pytest.mark.parametrize("user", [{"crowd.model": "orca"}, {"planner": "orca"}])
def test_only_orca_needs_pyrvo(monkeypatch, user):
    monkeypatch.setitem(sys.modules, "pyrvo", None)
    scenario = {"time_limit": 0.2, "perception": "oracle", "planner": "sfm", "robot": {}, "crowd": {"count": 2}}
    assert run(scenario).outcome == "done"
    with pytest.raises(InputError, match="pip install --no-deps pyrvo"):
        run(load_scenario(scenario, user))


@pytest.mark.parametrize("model", ["hsfm", "orca"])
def test_someone_may_start_on_the_move(model):
    person = {"start": [0, 0], "waypoints": [[30, 40]], "speed": 1, "velocity": [0.6, 0.8]}
    history = simulate(2, crowd={"model": model, "people": [person]})
    np.testing.assert_allclose(history[0].velocities, [[0.6, 0.8]])
    np.testing.assert_allclose(history[-1].positions, [[1.2, 1.6]], atol=1e-3)
