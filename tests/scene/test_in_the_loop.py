import numpy as np
import pytest

from dynosim import Episode, InputError, SceneGraph, load_scenario, run
from dynosim.sim.results import misplaced

QUICK = {"perception": "oracle", "prior": "cvm"}


def test_the_papers_mission(cli):
    result = cli("run", "house-mission", "--headless", "--prior", "cvm", "--save-scene", "g.json", "--json").json
    assert result["outcome"] == "success"
    assert {(c["action"], c["object"], c["source"]) for c in result["changes"] if c["source"] != "time"} == {
        ("removed", "towel", "speech"),
        ("removed", "banana", "perception"),
        ("moved", "tv remote", "perception"),
        ("added", "book", "perception"),
        ("moved", "mug", "action"),
    }
    assert SceneGraph.load("g.json").find("tv remote", support="sofa")
    assert Episode(load_scenario("house-mission", {"scene.graph": "g.json"})).scene.find("mug", room="bedroom")


@pytest.mark.parametrize(
    "changes",
    [
        {"robot.goal": "bathroom"},
        {"robot.goal": "book"},
        {
            "robot.goal": "mug",
            "world.events": [{"move": "mug", "to": [17, 0.4], "say": "I took the mug to the bedroom"}],
        },
    ],
    ids=["a room", "an object that it must search for", "an object that it was told of"],
)
def test_goals_by_name(changes):
    episode = Episode(load_scenario("house-mission", QUICK | changes | {"robot.max_speed": 1.5}))
    assert episode.run().outcome == "success"
    assert all(obj.located for obj in episode.scene.objects)


CRATE = {"label": "crate", "position": [4, 4], "size": [1, 2.4, 1]}
BLOCKED = {"world": {"objects": [CRATE], "events": [{"time": 1, "move": "crate", "to": [4, 0]}]}, "time_limit": 20}


@pytest.mark.parametrize("planner", ["mpc", "orca"])
def test_the_robot_goes_round_furniture_only_if_it_sees_it(planner):
    scenario = load_scenario(
        BLOCKED, QUICK | {"robot": {"start": [-3, 0, 0], "goal": [8, 0], "max_speed": 1}, "planner": planner}
    )
    assert run(scenario).outcome == "success"
    assert run(load_scenario(scenario, {"sensors.objects.miss_rate": 1})).collided_with == "wall"


@pytest.mark.parametrize("model", ["hsfm", "orca"])
def test_people_go_round_moved_furniture(model):
    crowd = {"model": model, "people": [{"start": [0, 0], "waypoints": [[8, 0]]}]}
    path = np.array([frame.people.positions[0] for frame in Episode(BLOCKED | {"crowd": crowd})])
    assert np.abs(path[np.abs(path[:, 0] - 4) < 0.5, 1]).min() > 1.4
    assert path[-1] == pytest.approx([8, 0], abs=0.4)


def test_a_patrol_corrects_the_graph_of_the_study_hall():
    episode = Episode(load_scenario("study-hall", QUICK | {"time_limit": 30, "crowd.count": 0, "robot.max_speed": 1.2}))
    errors = [misplaced(frame.scene.objects, frame.objects) for frame in episode]
    assert (errors[0] >= 8, errors[-1], episode.result().outcome) == (True, 0, "done")


def test_flow_follows_the_trackers_corrections_and_no_observation_is_lost():
    from benchmarks.scene import loop_closure

    drift, on_places, in_the_hash, lost = loop_closure(10_004, {"time_limit": 76, "prior": "cvm", "flow.horizon": 0})
    assert (drift > 1, lost) == (True, 0)
    assert on_places < in_the_hash - 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"robot.goal": "kitchin"}, "did you mean 'kitchen'"),
        ({"robot.tasks": [{"place": "bed"}]}, "one hand"),
        ({"world.events": [{"remove": "bannana"}]}, "did you mean 'banana'"),
        ({"world.events": [{"move": "mug"}]}, "go together"),
    ],
)
def test_mistakes_are_caught_at_the_start(changes, message):
    with pytest.raises(InputError, match=message):
        Episode(load_scenario("house-mission", changes))
