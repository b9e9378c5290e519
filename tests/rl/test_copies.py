"""Environments that are copied or pickled, and what a policy sees in and out of one."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest

import dynosim
from dynosim.forecasting.base import ConstantVelocity

ID = "dynosim/Navigation-v0"
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (6, 2)).astype(np.float32)
pytestmark = pytest.mark.filterwarnings("error::dynosim.DynosimWarning")


def pickled(environment):
    return pickle.loads(pickle.dumps(environment))


def future(environment):
    """Some steps, and then the first observation of an episode that is given no seed."""
    steps = [np.append(*environment.step(action)[:2]) for action in ACTIONS[:3]]
    return np.concatenate([*steps, environment.reset()[0]])


@pytest.mark.parametrize(
    ("scenario", "observation", "prior", "steps"),
    [
        ("crossing", "belief", "gat-fm", 4),
        ("crossing", "belief", "gat-mc", 0),
        ("doorway", "lidar", "mlp", 4),
        ("doorway", "belief", "none", 2),
        ("circle-5", "truth", "cvm", 4),
    ],
)
def test_a_copy_goes_on_identically_and_alone(scenario, observation, prior, steps):
    environment = pickled(gymnasium.make(ID, scenario=scenario, observation=observation, overrides={"prior": prior}))
    environment.reset(seed=5)
    environment.reset()
    for action in ACTIONS[:steps]:
        environment.step(action)
    deep = copy.deepcopy(environment)
    copies = [deep, pickled(deep)]
    expected = future(environment)
    for other in copies:
        np.testing.assert_array_equal(future(other), expected)


def test_a_copy_draws_the_same_and_ends_when_the_original_has():
    environment = gymnasium.make(ID, observation="truth", overrides={"time_limit": 0.5}, render_mode="rgb_array")
    environment.reset(seed=0)
    for action in ACTIONS[:5]:
        environment.step(action)
        picture = environment.render()
    other = pickled(environment)
    np.testing.assert_array_equal(other.render(), picture)
    with pytest.raises(gymnasium.error.ResetNeeded):
        other.step(ACTIONS[0])


class Unrepeatable(ConstantVelocity):
    calls = 0

    def forecast(self, people, past, times):
        Unrepeatable.calls += 1
        return super().forecast(people, past, times * Unrepeatable.calls)


def test_a_copy_that_cannot_be_the_same_says_so():
    environment = gymnasium.make(ID, overrides={"prior": "tests.rl.test_copies:Unrepeatable", "perception": "oracle"})
    environment.reset(seed=0)
    with pytest.warns(dynosim.DynosimWarning, match="copy differs"):
        copy.deepcopy(environment)


def test_a_policy_sees_the_same_people_in_training_and_as_a_planner():
    changes = {"crowd.count": 20, "sensors.range": 4, "time_limit": 1, "perception": "oracle", "prior": "cvm"}
    shown = []

    class Policy(dynosim.PolicyPlanner):
        observation, people = "truth", 20

        def act(self, observation):
            shown.append(observation)
            return np.array([1.0, 0.0])

    dynosim.run(dynosim.load_scenario("crossing", changes), seed=1, planner=Policy)
    environment = gymnasium.make(ID, observation="truth", people=20, overrides=changes)
    trained = [environment.reset(seed=1)[0], *(environment.step(np.array([1.0, 0.0]))[0] for _ in shown[1:])]
    np.testing.assert_array_equal(trained, shown)
    slots = trained[-1][7:].reshape(20, 6)
    assert 0 < slots[:, 0].sum() < 20 and np.hypot(slots[:, 1], slots[:, 2]).max() <= 4
