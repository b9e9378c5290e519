import csv
import json
from pathlib import Path

import numpy as np
import pytest

from dynosim import Command, Episode, InputError, Recording, evaluate, generate, load_scenario
from dynosim.core.records import FIRST_ROBOT_ID

FIRST = {"start": [0, 0, 0], "goal": [2, 0]}
SECOND = {"start": [0, 3, 0], "goal": [4, 3]}
PAIR = {"planner": "straight", "prior": "cvm", "time_limit": 6, "robot": FIRST, "other_robots": [SECOND]}
# The second drives into the first, which has arrived.
CRASH = PAIR | {"other_robots": [{"start": [7, 0], "goal": [-3, 0]}], "planners": {"safety": False}}


def test_each_has_its_own_result_and_the_episode_lasts_until_the_last_has_ended():
    frames = list(episode := Episode(PAIR))
    result = episode.result()
    assert (result.outcome, result.other_robots[0].outcome) == ("success", "success")
    assert result.time < result.other_robots[0].time == frames[-1].time
    assert len({tuple(frame.robot.pose) for frame in frames if frame.time >= result.time}) == 1


def test_a_robot_out_of_sight_changes_nothing():
    scenario = load_scenario("crossing", {"planner": "sfm", "prior": "cvm", "time_limit": 2})
    alone, shared = (
        [frame.robot.pose for frame in Episode(load_scenario(scenario, {"other_robots": others}))]
        for others in ([], [{"start": [90, 90]}])
    )
    np.testing.assert_array_equal(alone, shared)


def test_a_robot_that_has_ended_stays_in_the_way():
    result = Episode(CRASH).run()
    (other,) = result.other_robots
    assert (result.outcome, other.outcome, other.collided_with, other.at_fault) == (
        "success",
        "collision",
        "robot",
        True,
    )
    assert other.cause == "planning"


def test_each_knows_the_others_through_its_own_sensors():
    blind = {"start": [3, 0, 0], "footprint": [[1, 1], [-1, 1], [-1, -1], [1, -1]], "sensors": {"range": 1}}
    frame = Episode(PAIR | {"other_robots": [blind], "sensors": {"lidar": {"enabled": True}}}).step()
    scan = frame.observation.scan
    assert frame.observation.people.ids.tolist() == [FIRST_ROBOT_ID + 1]
    assert scan.points()[abs(scan.bearings) < 0.4, 0] == pytest.approx(2, abs=0.1)
    assert len(frame.of_robot(1).observation.people.ids) == 0


@pytest.mark.parametrize("model", ["hsfm", "orca", "calibrated"])
def test_people_avoid_every_robot(model):
    crowd = {"model": model, "people": [{"start": [-3, 0.1], "waypoints": [[6, 0.1]], "speed": 1.4}]}
    robots = {"robot": {"start": [0, 9]}, "other_robots": [{"start": [0, 0]}], "perception": "oracle"}
    *_, last = episode = Episode(PAIR | robots | {"crowd": crowd, "time_limit": 10})
    assert (episode.result().other_robots[0].outcome, last.people.positions[0, 0] > 2) == ("done", True)


def test_any_robot_can_be_driven_by_hand():
    frame = Episode(PAIR).step({1: Command(0.25)})
    assert (frame.other_robots[0].motion.v, frame.motion.v > 1) == (0.25, True)


def test_two_that_meet_at_a_door_take_turns():
    walls = [[-4, -3, 4, -3], [4, -3, 4, 3], [4, 3, -4, 3], [-4, 3, -4, -3], [0, -3, 0, -0.45], [0, 0.45, 0, 3]]
    first, second = ({"preset": "jackal", "start": [x, 0], "goal": [-x, 0]} for x in (-3, 3))
    robots = {"robot": first, "other_robots": [second], "planner": "dwa", "time_limit": 40}
    result = Episode(PAIR | robots | {"world": {"walls": walls}}).run()
    assert (result.outcome, result.other_robots[0].outcome) == ("success", "success")


def test_traces_recordings_plots_and_explanations(cli, write):
    write("crash.yaml", json.dumps(CRASH))
    result = cli(
        "run", "crash.yaml", "--headless", "--trace", "t.csv", "--record", "r", "--plot", "p.png", "--json"
    ).json
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    last = Recording("r")[-1]
    assert [float(row["x"]) for row in rows[-2:]] == pytest.approx(
        [own.robot.pose[0] for own in last.robot_frames], abs=1e-3
    )
    assert [(row["agent_type"], row["agent_id"]) for row in rows[-2:]] == [("robot", "0"), ("robot", "1")]
    explained = cli("explain", "r", "--robot", 1, "--plot", "e.png", "--json").json
    assert explained["cause"] == result["other_robots"][0]["cause"] and "robot 0" in explained["involved"]
    assert cli("replay", "r", "--robot", 1, "--still", "s.png", "--json").json["outcome"] == "collision"
    assert "has no robot 2" in cli("replay", "r", "--robot", 2).err


def test_evaluations_and_datasets_count_every_robot(tmp_path):
    (row,) = evaluate([CRASH], episodes=1, jobs=1, out=tmp_path / "results", report=False).summary
    assert (row["success"], row["all_arrived"]) == (1, 0)
    assert "collision" in (tmp_path / "results/failures.csv").read_text()
    manifest = generate(CRASH, episodes=1, jobs=1, out=tmp_path / "data")
    assert (manifest["outcomes"], manifest["other_outcomes"]) == (["success"], [["collision"]])


def test_a_recording_of_version_2_opens():
    recording = Recording(Path(__file__).parent.parent / "samples/recording-v2.zip")
    last = recording[-1]
    assert (recording.stage.door_kinds, last.doors_open.tolist()) == (("automatic", "locked"), [True, False])
    assert (last.people.seated.tolist(), last.of_robot(1).belief.pose.round().tolist()) == ([True], [6, 3, 0])
    assert recording.result_of(1)["outcome"] == "timeout"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"other_robots.0.start": [0.3, 0]}, r"other_robots\.0\.start: .* overlaps the robot at robot\.start"),
        ({"robot": None}, "needs a first one"),
        ({"other_robots.0.planner": "dwaa"}, "did you mean 'dwa'"),
        ({"other_robots.0.sensors": {"rnage": 1}}, r"other_robots\.0\.sensors.*did you mean 'range'"),
        ({"world.polygons": [[[3, 2], [5, 2], [5, 4], [3, 4]]]}, r"other_robots\.0\.goal"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        Episode(load_scenario(PAIR, keys))
