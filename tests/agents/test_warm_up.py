import numpy as np
import pytest

from dynosim import Command, DynosimWarning, load_scenario
from dynosim.sim.scenarios.unused_keys import warn_of_unused_keys
from dynosim.sim.simulation import Simulation

STREAM = {"start": {"x": -6, "y": [-1, 1]}, "waypoints": [{"x": 6, "y": [-1, 1]}], "rate": 0.8}


def run(seconds, seed=0, robot=None, **crowd):
    scenario = {"crowd": {"model": "calibrated", **crowd}} | ({} if robot is None else {"robot": robot})
    simulation = Simulation(load_scenario(scenario), seed)
    for _ in range(round(10 * seconds)):
        simulation.step(Command())
    return simulation


def test_a_warm_up_is_the_same_as_starting_earlier():
    warm, cold = run(2, sources=[STREAM], warm_up=8), run(10, sources=[STREAM])
    assert warm.time == 2 and len(warm.people.ids) > 2
    np.testing.assert_array_equal(warm.people.positions, cold.people.positions)


def test_schedules_count_from_the_end_of_the_warm_up():
    late = [STREAM | {"rate": [[0, 0], [2, 20]]}]
    assert len(run(1.9, sources=late, warm_up=5).people.ids) == 0 < len(run(2.5, sources=late, warm_up=5).people.ids)


@pytest.mark.parametrize("visible", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_nobody_is_about_to_hit_the_robot_at_the_start(seed, visible):
    options = {"sources": [STREAM], "warm_up": 8, "attitude": "distracted", "robot": {"visible": visible}}
    simulation = run(0.5, seed, **options)
    assert simulation.contacts.person_gap > 0.1
    np.testing.assert_array_equal(simulation.people.positions, run(0.5, seed, **options).people.positions)


def test_a_warm_up_of_recorded_people_warns(write):
    tracks = write("one.csv", "time,id,x,y\n0,1,0,0\n1,1,1,0\n")
    with pytest.warns(DynosimWarning, match="crowd.warm_up has no effect on recorded people"):
        warn_of_unused_keys([load_scenario({"crowd": {"tracks": tracks, "warm_up": 5}})], [])
