import math

import numpy as np
import pytest

from benchmarks import layouts
from benchmarks.passages import at_a_door, in_a_building, time_to_clear, wander
from dynosim import Command, InputError, load_scenario
from dynosim.core.geometry import rotation
from dynosim.sim.simulation import Simulation

MODELS = ["hsfm", "orca"]


def simulate(seconds, scenario, seed=0, **crowd):
    """The simulation at the end, and the people at each tick."""
    simulation = Simulation(load_scenario(scenario, {f"crowd.{key}": value for key, value in crowd.items()}), seed)
    history = []
    for _ in range(round(10 * seconds)):
        simulation.step(Command())
        history.append(simulation.people)
    return simulation, history


def room(width, people, angle=0.0):
    """A thin wall with a door at the origin."""
    walls = [
        [-4, -3, 4, -3],
        [4, -3, 4, 3],
        [4, 3, -4, 3],
        [-4, 3, -4, -3],
        [0, -3, 0, -width / 2],
        [0, width / 2, 0, 3],
    ]
    turned = np.reshape(walls, (-1, 2)) @ rotation(angle).T
    return {"world": {"walls": turned.reshape(-1, 4).tolist()}, "crowd": {"people": people}}


def walker(start=(-3, 0), goal=(3, 0), **more):
    return {"start": list(start), "waypoints": [list(goal)], "then": "leave", "speed": 1.2, **more}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(5))
def test_a_door_just_wider_than_the_body_hardly_slows_anyone(model, seed):
    rng = np.random.default_rng(seed)
    radius, angle, speed = rng.uniform(0.2, 0.35), rng.uniform(0, math.pi), rng.uniform(0.4, 1.5)
    start, goal = np.array([[-2, rng.uniform(-2, 2)], [2, rng.uniform(-2, 2)]]) @ rotation(angle).T
    scenario = room(2 * radius + 0.06, [walker(start, goal, radius=radius, speed=speed)], angle)
    assert time_to_clear(scenario, model, 0, 40) < 1.2 * (math.hypot(*start) + math.hypot(*goal)) / speed + 2


def test_a_gap_is_checked_against_each_persons_own_radius():
    giant = {"start": [-3, 2], "radius": 0.4}
    assert simulate(8, room(0.5, [giant, walker(radius=0.2)]))[0].people.ids.tolist() == [1]
    with pytest.raises(InputError, match=r"wider than 0\.63 m"):
        simulate(0, room(0.58, [giant, walker()]))


@pytest.mark.parametrize("model", MODELS)
def test_opposed_streams_take_turns(model):
    _, history = simulate(75, at_a_door(0.9, 0.1, 10, 10), model=model)
    crossed = {}
    for people in history:
        for identity, x in zip(people.ids.tolist(), people.positions[:, 0], strict=True):
            if (x > 0) == (identity <= 10):
                crossed.setdefault(identity, identity <= 10)
    assert not len(history[-1].ids)
    assert len(crossed) == 20
    assert np.count_nonzero(np.diff(list(crossed.values()))) <= 5


def test_an_endless_stream_lets_someone_come_the_other_way():
    scenario = room(0.9, [walker((3, 2), (-3, 2)) | {"waypoints": [{"x": 3, "y": 2, "wait": 10}, [-3, 2]]}])
    source = {"start": {"x": -3.4, "y": [-2, 1]}, "waypoints": [{"x": 3.4, "y": [-2, 0]}], "rate": 0.6}
    simulation, _ = simulate(40, scenario, sources=[source])
    assert 1 not in simulation.people.ids


@pytest.mark.parametrize("model", MODELS)
def test_one_of_two_backs_out_of_a_passage(model):
    scenario = at_a_door(0.9, 8, 0, 0)
    scenario["crowd"]["people"] = [walker((-1, 0), (7, 0)), walker((1, 0), (-7, 0))]
    assert time_to_clear(scenario, model, 0, 40) < 30


@pytest.mark.parametrize("model", MODELS)
def test_someone_in_a_doorway_makes_way_and_goes_back(model):
    simulation, _ = simulate(20, room(0.8, [{"start": [0, 0]}, walker()]), model=model)
    np.testing.assert_allclose(simulation.people.positions, [[0, 0]], atol=0.4)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(6))
def test_everyone_gets_round_a_generated_building(model, seed):
    assert time_to_clear(in_a_building(layouts.any_layout(seed, narrowest=0.75), 5, seed), model, seed, 120) < 120


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("model", MODELS)
def test_people_keep_walking_between_the_turtlebot_pillars(model):
    speed, least, stuck = wander("tb3_sandbox.yaml", model, 0, 40)
    assert (speed > 0.4, least > 10, stuck) == (True, True, 0)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("other", ["person", "robot"])
def test_no_force_acts_through_a_wall(model, other):
    people = [{"start": [0, 0.32], "waypoints": [[10, 0.32]]}]
    alone = {"world": {"walls": [[-5, 0, 15, 0]]}, "crowd": {"model": model, "people": people}}
    company = {"robot": {"start": [1, -0.4]}} if other == "robot" else {}
    listed = people if other == "robot" else [*people, {"start": [0.3, -0.32]}]
    paths = [
        [now.positions[0] for now in run[1]]
        for run in (simulate(5, alone), simulate(5, alone | company, people=listed))
    ]
    np.testing.assert_allclose(*paths, atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_people_blocked_by_the_robot_are_stuck(model):
    scenario = room(0.9, [walker(), walker((-3, 2)), {"start": [3, 2]}]) | {"robot": {"start": [0, 0]}}
    assert simulate(8, scenario, model=model)[0].crowd.stuck == 0
    simulation, _ = simulate(40, scenario, model=model)
    assert simulation.crowd.stuck == 2
    assert simulation.contacts.person_gap > 0


def test_waiting_queueing_and_arriving_late_are_not_being_stuck():
    queuers = [{"start": [-k, 0], "waypoints": [{"x": 3, "y": 0, "wait": 60, "queue": True}]} for k in range(4)]
    others = [{"start": [0, 5], "waypoints": [{"x": 2, "y": 5, "wait": 60}]}, walker((0, 9), speed=0)]
    source = {"start": {"x": 0, "y": [-9, -5]}, "sinks": ["shut"], "rate": [[0, 0], [15, 0.5]]}
    crowd = {"people": queuers + others, "sources": [source], "sinks": {"shut": {"at": [5, -7], "rate": 0}}}
    simulation = Simulation(load_scenario({"crowd": crowd}), 0)
    for _ in range(400):
        simulation.step(Command())
        assert simulation.crowd.stuck == 0


def test_a_slow_crowd_before_a_door_is_not_stuck():
    simulation, _ = simulate(30, at_a_door(0.8, 0.1, 40, 0))
    assert len(simulation.people.ids) > 15
    assert simulation.crowd.stuck == 0
