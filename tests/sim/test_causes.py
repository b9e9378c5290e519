"""Each failure here has its cause by construction."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from dynosim import Belief, Command, Episode, Estimator, Forecast, Planner, Prior, Recording, Tracks, load_scenario
from dynosim.evaluation.explanation import explain
from dynosim.viewer.recording import record

SAMPLES = Path(__file__).parent.parent / "samples"
NOBODY = Tracks(np.empty(0, int), *(np.empty(shape) for shape in ((0, 2), (0, 2), (0, 4, 4), 0, 0)))
CRATE = {"world.objects": [{"label": "crate", "position": [4, 0], "size": [1, 1, 1]}], "scene.enabled": False}
STANDING = {"crowd.people": [{"start": [4, 0]}]}
CORRIDOR = [[-1, -0.5, 14, -0.5], [-1, 0.5, 14, 0.5], [-1, -0.5, -1, 0.5]]
ROOM = [[-1, -2, 9, -2], [9, -2, 9, 2], [9, 2, -1, 2], [-1, 2, -1, -2]]
DOOR = {"world.walls": [*ROOM, [4, -2, 4, -0.5], [4, 0.5, 4, 2]], "time_limit": 3}


class Blind(Planner):
    def plan(self, belief, route):
        return Command(1.0)


class Parked(Planner):
    def plan(self, belief, route):
        return Command()


class NoTracks(Estimator):
    def update(self, observation):
        return self.belief(observation, [max(observation.time, 0), 0, 0], NOBODY)


class Drops(Estimator):
    """Tracks the person who stands at (4, 0) until a second before the robot reaches them."""

    def update(self, observation):
        track = Tracks([7], [[4, 0]], [[0, 0]], [0.01 * np.eye(4)], [0.3], [0])
        return self.belief(observation, [observation.time, 0, 0], track if observation.time < 2.3 else NOBODY)


class Displaced(Estimator):
    """Believes that the robot is 1 m to the left, and knows where the person stands."""

    def update(self, observation):
        track = Tracks([7], [[4, 0]], [[0, 0]], [0.01 * np.eye(4)], [0.3], [0])
        return self.belief(observation, [observation.time, 1, 0], track)


class Drifted(Estimator):
    """Believes that the robot and the person are both 1 m to the left."""

    def update(self, observation):
        track = Tracks([7], [[4, 1]], [[0, 0]], [0.01 * np.eye(4)], [0.3], [0])
        return self.belief(observation, [observation.time, 1, 0], track)


class NoForecast(Estimator):
    def update(self, observation):
        track = Tracks([7], [[4, 0]], [[0, 0]], [0.01 * np.eye(4)], [0.3], [0])
        pose, forecast = [observation.time, 0, 0], Forecast([], [], [])
        return Belief(observation.time, pose, np.zeros((3, 3)), Command(), track, forecast)


class Still(Prior):
    def forecast(self, people, past, times):
        return np.tile(people.positions[:, None, None], (1, 1, len(times), 1))


def walker(start, end, speed=1.2):
    return {"crowd.people": [{"start": start, "waypoints": [end], "speed": speed}]}


def scenario(changes):
    robot = {"start": [0, 0, 0], "goal": [8, 0], "radius": 0.3, "max_speed": 1, "visible": False}
    return load_scenario({"prior": "cvm", "planner": Blind, "time_limit": 12, "robot": robot}, changes)


CROSSING = walker([4, -4.2], [4, 6])
CASES = {
    "from behind a narrow view": ("unseen", walker([-4, 0], [9, 0], 2.5) | {"sensors.field_of_view": 2}),
    "from behind a wall": (
        "unseen",
        walker([4, -5.2], [4, 6]) | {"world.walls": [[3.5, -6, 3.5, -0.35]], "robot.max_acceleration": 0.8},
    ),
    "from behind the lidar": (
        "unseen",
        walker([-4, 0], [9, 0], 2.5) | {"sensors.detector": "lidar", "sensors.lidar.field_of_view": 3},
    ),
    "a crate and no lidar": ("unseen", CRATE),
    "a wall that is on no plan, and no lidar": (
        "unseen",
        {"world.walls": [[4, -1, 4, 1]], "robot.knows_floor_plan": False, "sensors.lidar.enabled": False},
    ),
    "an estimator without tracks": ("untracked", STANDING | {"perception": NoTracks}),
    "the same, on the lidar": (
        "untracked",
        CROSSING | {"perception": NoTracks, "sensors.detector": "lidar", "obstacles.enabled": False},
    ),
    "a track dropped a second earlier": ("untracked", STANDING | {"perception": Drops}),
    "a crate and no obstacle layer": ("untracked", CRATE | {"sensors.lidar.enabled": True, "obstacles.enabled": False}),
    "a prior in which nobody moves": ("forecast", CROSSING | {"prior": Still}),
    "a wrong pose beside a wall": ("localisation", {"world.walls": [[4, -1, 4, 0.2]], "perception": Displaced}),
    "a wrong pose beside a person": ("localisation", STANDING | {"perception": Displaced}),
    "a walker in a dead end": ("unavoidable", walker([9, 0], [-0.6, 0]) | {"world.walls": CORRIDOR}),
    "a runner at a crawling robot": ("unavoidable", walker([6, 0], [-9, 0], 3) | {"robot.max_speed": 0.05}),
    "into someone standing": ("planning", STANDING),
    "the same, late and without ids": ("planning", STANDING | {"sensors.latency": 0.3, "sensors.ids": False}),
    "the same, given the truth": ("planning", STANDING | {"perception": "oracle"}),
    "the same, with a pose and a track that drift together": ("planning", STANDING | {"perception": Drifted}),
    "the same, with no forecast": ("planning", STANDING | {"perception": NoForecast}),
    "the same, in short ticks": ("planning", STANDING | {"dt": 0.02}),
    "the same, in long ticks": ("planning", STANDING | {"dt": 1}),
    "into someone crossing": ("planning", CROSSING),
    "parked in the way, with room to leave": ("planning", walker([6, 0], [-9, 0]) | {"planner": Parked}),
    "a long robot into a wall on its plan": (
        "planning",
        {"world.walls": [[4, -1, 4, 1]], "robot.preset": "wheelchair"},
    ),
    "into a crate that the lidar has marked": ("planning", CRATE | {"sensors.lidar.enabled": True}),
    "someone stands in the only door": ("blocked", DOOR | STANDING),
    "someone stands on the goal": ("blocked", {"crowd.people": [{"start": [8, 0]}], "time_limit": 3}),
    "a crate is put in the only door": (
        "blocked",
        DOOR | {"world.events": [{"time": 1, "add": CRATE["world.objects"][0]}], "scene.enabled": False},
    ),
    "someone walks through the door": ("slow", DOOR | walker([7, 0], [0, 1.5]) | {"planner": Parked}),
    "someone stands beside the door": ("slow", DOOR | {"crowd.people": [{"start": [3.4, 1.3]}]}),
    "a wide goal with someone on it": (
        "slow",
        {"crowd.people": [{"start": [8, 0]}], "time_limit": 3, "robot.goal_radius": 1},
    ),
    "nothing in the way": (None, {}),
}


def recorded(changes, path):
    episode = Episode(scenario(changes))
    with record(episode, path) as recorder:
        for frame in episode:
            recorder.add(frame)
    return episode.result()


def without_stored_cause(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["recording.json"])
    del header["result"]["cause"]
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"recording.json": json.dumps(header)}).items():
            archive.writestr(name, content)
    return Recording(path)


@pytest.mark.parametrize("name", CASES)
def test_the_cause_is_found_in_the_episode_and_again_in_its_recording(name, tmp_path):
    cause, changes = CASES[name]
    result = recorded(changes, tmp_path / "episode.rec")
    assert result.cause == cause, result
    assert explain(without_stored_cause(tmp_path / "episode.rec")).summary["cause"] == cause


def test_the_cause_needs_no_last_frame():
    episode = Episode(scenario(STANDING))
    while episode.simulation.outcome is None:
        episode.step()
    assert episode.result().cause == "planning"


@pytest.mark.parametrize(
    ("case", "involved"),
    [
        ("the same, with no forecast", "person 1"),
        ("a crate and no lidar", "the crate at (4.0, 0.0)"),
        ("a wrong pose beside a wall", "the wall at (4.0, 0.0)"),
        ("a crate is put in the only door", "the crate at (4.0, 0.0)"),
    ],
)
def test_explain_names_what_was_involved(cli, tmp_path, case, involved):
    recorded(CASES[case][1], tmp_path / "episode.rec")
    assert cli("explain", "episode.rec", "--json", "--plot", "why.png").json["involved"] == involved


def test_explain_picks_the_person_out_of_several_and_tells_when_they_were_dropped(cli, tmp_path):
    people = [{"start": [3, 0.8]}, {"start": [4, 0]}, {"start": [4, -0.9]}]
    recorded({"crowd.people": people, "perception": Drops}, tmp_path / "episode.rec")
    first = Recording(tmp_path / "episode.rec")[0].people
    answer = cli("explain", "episode.rec", "--json").json
    assert answer["involved"] == f"person {first.ids[np.abs(first.positions[:, 1]).argmin()]}"
    times = {entry["event"].partition(",")[0]: entry["time"] for entry in answer["timeline"]}
    assert (times["in view"], times["tracked"], times["is no longer tracked"]) == (0, 0, 2.3)
    # The robot stops at once, so its last chance is the last tick that begins clear of the person.
    assert times["the last chance to avoid the contact"] == pytest.approx(answer["time"] - 0.1)

    done = cli("explain", "episode.rec", "--plot", "why.png")
    assert "untracked" in done.out and "commands 1.00 m/s and 0.00 rad/s" in done.out
    assert Image.open("why.png").width > 1000
    assert "already exists" in cli("explain", "episode.rec", "--plot", "why.png").err


@pytest.mark.parametrize("sample", ["recording-v1.zip", "recording-v1-0.2.0.zip"])
def test_explain_reads_released_recordings(cli, sample):
    answer = cli("explain", SAMPLES / sample, "--json", "--plot", "why.png").json
    assert answer["outcome"] == Recording(SAMPLES / sample).result["outcome"]
    assert answer["cause"] == {"timeout": "slow"}.get(answer["outcome"])


def test_replay_saves_the_frame_that_is_asked_for(cli, tmp_path):
    recorded(STANDING, tmp_path / "episode.rec")

    def robot_column(*flags):
        assert cli("replay", "episode.rec", "--still", "frame.png", "--force", *flags).code == 0
        pixels = np.array(Image.open("frame.png"))[100:-100, :1000]
        return np.nonzero((pixels == (0x00, 0x72, 0xB2)).all(axis=2))[1].max()

    first, second, third = (robot_column("--at", time) for time in (0, 1, 2))
    assert second - first == pytest.approx(third - second, abs=2) and first + 20 < second < third
    assert "runs from 0 to" in cli("replay", "episode.rec", "--still", "late.png", "--at", 99).err
    assert "--still" in cli("replay", "episode.rec", "--at", 1).err
