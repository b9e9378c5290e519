import json
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import onnx
import pytest

import dynosim
from dynosim.sim.scenarios.loading import files_of

ID = "dynosim/Navigation-v0"
SAMPLES = Path(__file__).parent.parent / "samples"
SAMPLE = SAMPLES / "policy-v1.onnx"
SCENARIO = {
    "perception": "oracle",
    "prior": "cvm",
    "world": {"walls": [[4, -5, 4, 5]]},
    "robot": {"start": [0, 0, 0.5], "goal": [2, 0]},
}


def sample_policy(observation):
    """What the sample's network computes."""
    return [0.5 - 0.25 * observation["lidar"][0, 3:5].sum(), 2 * observation["route"][1, 1]]


def test_the_sample_drives_as_its_formula_does_in_the_environment():
    environment = gymnasium.make(ID, scenario=SCENARIO, observation=["lidar", "route"], beams=8, scans=2)
    observation, info = environment.reset(seed=0)
    for frame in dynosim.Episode(SCENARIO, planner=str(SAMPLE)):
        assert frame.robot.motion.omega == pytest.approx(observation["robot"][6], abs=1e-5)
        if frame.outcome is None:
            observation, *_, info = environment.step(sample_policy(observation))
    assert (info["outcome"], info["time"]) == ("success", frame.time)


def test_a_scenario_names_policies_relative_to_itself(cli, write):
    robots = "robot: {goal: [1, 0]}\nother_robots: [{start: [0, 3], goal: [1, 3], planner: p.onnx}]"
    path = write("sub/s.yaml", f"planner: p.onnx\nprior: cvm\nsensors: {{lidar: {{enabled: true}}}}\n{robots}")
    shutil.copy(SAMPLE, path.with_name("p.onnx"))
    result = cli("run", path, "--headless", "--json").json
    assert result["outcome"] == result["other_robots"][0]["outcome"] == "success"
    assert set(files_of(dynosim.load_scenario(path).model_dump())) == {"planner", "other_robots.0.planner"}


def test_a_torch_network_is_saved_with_its_settings(tmp_path):
    import torch

    torch.manual_seed(0)
    network, out = torch.nn.Linear(7 + 2 * 6, 2), tmp_path / "p.onnx"
    environment = gymnasium.make(ID, observation="truth", people=2)
    dynosim.save_policy(network, environment, out)
    action = network(torch.as_tensor(environment.reset(seed=1)[0])).detach().numpy().clip(-1, 1)
    episode = dynosim.Episode(environment.unwrapped.scenario, seed=1, planner=str(out))
    command = episode.step().plan.command
    np.testing.assert_allclose([command.v, command.omega], [0.9 * (action[0] + 1), 0.8727 * action[1]], atol=1e-5)
    with pytest.raises(dynosim.InputError, match="already exists"):
        dynosim.save_policy(network, environment, out)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"observation": ["route"]}, "'lidar' is not observed"), ({"observation": ["lidar", "route"]}, "1, 3, 64")],
)
def test_a_network_that_does_not_fit_the_environment_is_not_saved(tmp_path, arguments, message):
    with pytest.raises(dynosim.InputError, match=message):
        dynosim.save_policy(SAMPLE, gymnasium.make(ID, **arguments), tmp_path / "p.onnx")
    assert not list(tmp_path.iterdir())


def test_a_wrong_file_is_refused_before_the_robot_moves(tmp_path, write):
    newer = onnx.load(SAMPLE)
    newer.metadata_props[0].value = json.dumps({"version": 2})
    for path, message in [
        (tmp_path / "absent.onnx", "no such file"),
        (write("cut.onnx", SAMPLE.read_bytes()[:200]), "truncated"),
        (SAMPLES / "model-v2.onnx", "not a policy"),
        (write("newer.onnx", newer.SerializeToString()), "newer dynosim"),
        (SAMPLE, "robot.kinematics is holonomic"),
    ]:
        with pytest.raises(dynosim.InputError, match=message):
            dynosim.Episode("circle-5", planner=str(path))


def test_evaluate_tries_a_policy_before_any_episode(cli):
    for policy, message in ((SAMPLE, "needs the lidar"), ("absent.onnx", "no such file")):
        done = cli("evaluate", "crossing", "--planner", policy, "--episodes", 1, "--out", "results")
        assert done.code == 2 and message in done.err
