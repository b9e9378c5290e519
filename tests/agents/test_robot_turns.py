import numpy as np
import pytest

from benchmarks import meetings
from dynosim import Command, load_scenario
from dynosim.sim.simulation import Simulation

MODELS = ["hsfm", "orca", "calibrated"]


def at_a_door(model, width, robot_x, person_x, **crowd):
    scenario = meetings.door(width, model)
    person = {"start": [person_x, 0.1], "velocity": [-1.3, 0], "speed": 1.3, "waypoints": [[-7, 0]]}
    scenario["crowd"] = {"model": model, "people": [person], **crowd}
    scenario["robot"] |= {"start": [robot_x, 0, 0], "goal": [30, 0]}
    return Simulation(load_scenario(scenario), 0)


def drive(simulation, speed, seconds):
    """The robot's and the person's positions, (ticks, 2) each."""
    rows = []
    for _ in range(round(10 * seconds)):
        simulation.step(Command(speed))
        rows.append(simulation.bodies()[::-1, :2])
    return np.swapaxes(rows, 0, 1)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("width", "speed"), [(0.9, 0.7), (1.4, 0.7), (0.9, 0.2)])
def test_someone_waits_aside_while_the_robot_passes_a_door(model, width, speed):
    simulation = at_a_door(model, width, -1.5, 4)
    robot, person = drive(simulation, speed, 22)
    in_door = np.abs(robot[:, 0]) < 0.5
    assert person[in_door, 0].min() > 0.5
    assert abs(person[in_door][-1, 1]) > 0.6
    assert simulation.contacts.person_gap > 0
    assert person[-1, 0] < -3


@pytest.mark.parametrize("model", MODELS)
def test_someone_who_is_well_ahead_goes_first(model):
    _, person = drive(at_a_door(model, 0.9, -4.5, 1.5), 0.7, 2)
    assert person[-1, 0] < -0.5


@pytest.mark.parametrize(("driven", "latest"), [(0, 5), (1, 10)])
def test_nobody_waits_long_for_a_robot_that_stands_before_a_door(driven, latest):
    simulation = at_a_door("calibrated", 0.9, -2, 4)
    if driven:
        drive(simulation, 0.5, driven)
    _, person = drive(simulation, 0.0, latest)
    assert person[-1, 0] < -0.5
    assert (person[30, 0] > 2) == bool(driven)
    assert simulation.contacts.person_gap > 0


def test_someone_who_has_not_noticed_the_robot_does_not_wait():
    simulation = at_a_door("calibrated", 0.9, -1.5, 4, attitude="distracted", traits={"reaction_time": 1000})
    drive(simulation, 0.5, 4)
    assert simulation.contacts.person_gap < 0
