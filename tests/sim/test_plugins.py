import numpy as np
import pytest

from dynosim import DynosimError, Episode, run

PLUGINS = """
import numpy as np, dynosim

class Forward(dynosim.Planner):
    def plan(self, belief, route):
        return dynosim.Command(1.0)

class Drift(dynosim.CrowdModel):
    def velocities(self, people, desired, robot):
        return np.tile([0.0, 2.0], (len(desired), 1))

class Home(dynosim.Prior):
    def forecast(self, people, past, times):
        shape = (len(people.ids), len(times))
        return dynosim.Forecast(times, np.full((*shape, 2), 7.0), np.tile(np.eye(2), (*shape, 1, 1)))

class Misshapen(dynosim.Prior):
    def forecast(self, people, past, times):
        return dynosim.Forecast(times, np.zeros(2), np.eye(2))
"""
SCENARIO = {"time_limit": 1, "robot": {"goal": [9, 0]}, "crowd": {"people": [{"start": [3, 3]}]}}


@pytest.fixture(autouse=True)
def installed(write, tmp_path, monkeypatch):
    write("lab_plugins.py", PLUGINS)
    write("lab-1.dist-info/METADATA", "Name: lab\nVersion: 1\n")
    groups = {"planners": "forward = lab_plugins:Forward", "priors": "home = lab_plugins:Home"}
    groups["crowd_models"] = "drift = lab_plugins:Drift"
    write("lab-1.dist-info/entry_points.txt", "".join(f"[dynosim.{name}]\n{line}\n" for name, line in groups.items()))
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.parametrize(
    "names", [("forward", "home", "drift"), ("lab_plugins:Forward", "lab_plugins:Home", "lab_plugins:Drift")]
)
def test_each_kind_plugs_in(names):
    scenario = SCENARIO | {"crowd": SCENARIO["crowd"] | {"model": names[2]}}
    last = list(Episode(scenario, planner=names[0], prior=names[1]))[-1]
    np.testing.assert_allclose([last.robot.pose[:2], last.people.positions[0]], [[1, 0], [3, 5]], atol=1e-9)
    assert (last.belief.forecast.means == 7).all()


def test_a_plugin_with_the_wrong_base_or_result_is_an_error():
    with pytest.raises(DynosimError, match=r"derives from dynosim\.Planner"):
        run(SCENARIO, planner="lab_plugins:Home")
    with pytest.raises(DynosimError, match=r"Misshapen\.forecast must return"):
        run(SCENARIO, prior="lab_plugins:Misshapen")
