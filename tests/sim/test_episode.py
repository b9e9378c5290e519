import math
import os
import subprocess
import sys

import numpy as np
import pytest

import dynosim
from dynosim import Command, DynosimError, Episode, Planner, load_scenario, run


def test_a_seed_gives_one_episode_in_any_process_and_after_any_other(tmp_path):
    def trace(hash_seed, before):
        path = tmp_path / f"{hash_seed}.csv"
        code = f"import dynosim, dynosim.cli.main as cli; {before}; cli.main()"
        arguments = ["run", "doorway", "--headless", "--seed", "3", "--set", "time_limit=5", "--trace", path]
        subprocess.run(
            [sys.executable, "-c", code, *arguments],
            check=True,
            env=os.environ | {"PYTHONHASHSEED": hash_seed, "OPENBLAS_NUM_THREADS": hash_seed},
        )
        return path.read_bytes()

    assert trace("1", "pass") == trace("2", "dynosim.run('frontal')")


def test_the_planner_does_not_know_of_people_that_the_sensors_miss():
    scenario = {
        "robot": {"goal": [6, 0], "visible": False},
        "crowd": {"people": [{"start": [3, 0]}]},
        "sensors": {"miss_rate": 1},
    }
    assert run(scenario).outcome == "collision"
    assert run(scenario | {"perception": "oracle"}).outcome == "success"


def test_slam_has_error_and_the_oracle_none():
    assert 0.01 < run("crossing", seed=2).people_rmse < 0.2
    assert run(load_scenario("crossing", {"perception": "oracle"}), seed=2).people_rmse == 0


def test_driving_into_a_wall_is_a_collision():
    episode = Episode({"world": {"walls": [[2, -1, 2, 1]]}, "robot": {}})
    while episode.simulation.outcome is None:
        episode.step(Command(1.0))
    result = episode.result()
    assert (result.collided_with, result.time, result.min_clearance) == ("wall", 1.7, pytest.approx(-0.05))


def test_outcomes_without_success():
    assert run({"time_limit": 1, "crowd": {"count": 3}}).outcome == "done"
    assert run({"time_limit": 1, "robot": {"goal": [9, 0]}}).outcome == "timeout"


def test_perfect_sensors_break_nothing():
    noise = dict.fromkeys(("speed", "turn_rate", "range", "bearing", "lidar"), 0)
    result = run(load_scenario("frontal", {"sensors.noise": noise}))
    assert (result.outcome, result.tracker_failures) == ("success", 0)
    assert result.robot_rmse < 0.005


def test_a_command_that_is_not_finite_is_an_error():
    class Broken(Planner):
        def plan(self, belief, route):
            return Command(math.nan)

    with pytest.raises(DynosimError, match="not finite"):
        run("crossing", planner=Broken)


def test_the_last_frame_is_the_final_state():
    episode = Episode("crossing", seed=4, planner="straight")
    frames = list(episode)
    np.testing.assert_allclose([frame.time for frame in frames], np.arange(len(frames)) / 10)
    assert (frames[-1].time, frames[-1].plan) == (episode.result().time, None)


def test_every_public_name_resolves():
    assert all(getattr(dynosim, name).__name__ == name for name in dynosim.__all__)
