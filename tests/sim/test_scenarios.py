import json

import jsonschema
import pytest
import yaml

from dynosim import Episode, InputError, load_scenario, run
from dynosim.sim.scenarios.loading import built_in_scenarios


@pytest.mark.parametrize("name", built_in_scenarios())
def test_built_ins_take_a_count_and_survive_being_written_out(name):
    scenario = load_scenario(name, {"crowd.count": 9, "crowd.warm_up": 0})
    assert len(Episode(scenario).simulation.people.ids) == 9 + len(scenario.crowd.people)
    assert load_scenario(scenario.model_dump(mode="json")) == scenario


def test_a_version_1_file_still_runs(request):
    assert run(request.config.rootpath / "tests/samples/scenario-v1.yaml").outcome == "success"


def test_paths_are_relative_to_the_file(write):
    tracks = write("study/tracks.csv", "")
    assert load_scenario(write("study/a.yaml", "crowd: {tracks: tracks.csv}")).crowd.tracks == tracks


def test_overrides_reach_into_lists_and_leave_the_original_alone():
    data = {"crowd": {"people": [{"start": [0, 0], "speed": 1}]}}
    assert load_scenario(data, {"crowd.people.0.speed": 2}).crowd.people[0].speed == (2, 2)
    assert data["crowd"]["people"][0]["speed"] == 1


BOX = "world: {polygons: [[[2, -1], [4, -1], [4, 1], [2, 1]]]}\n"
CAGE = "world: {walls: [[2, -1, 4, -1], [4, -1, 4, 1], [4, 1, 2, 1], [2, 1, 2, -1]]}\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("robot: {max_sped: 1}", "robot: unknown key 'max_sped'; did you mean 'max_speed'"),
        ("crowd: {people: [{start: [0, 0], waypionts: []}]}", r"crowd\.people\.0: .*'waypoints'"),
        ("robot: {radius: -1}", r"robot\.radius: should be greater than 0"),
        ("time_limit: .nan", "time_limit"),
        ("crowd: {count: [9, 2]}", r"\[low, high\]"),
        ("version: 2\nfuture: 1", "newer dynosim"),
        ("time_limit: 1\ntime_limit: 2", "line 2.*twice"),
        ("robot: [", r"line \d: not valid YAML"),
        ("robot: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("", "is empty"),
        ("crowd: {model: replay}", "needs 'tracks'"),
        ("world: {map: gone.yaml}", r"gone\.yaml: no such file"),
        (BOX + "robot: {start: [3, 0], goal: [8, 0]}", r"robot\.start.*inside a wall"),
        (CAGE + "robot: {goal: [3, 0]}", r"robot\.goal.*unreachable"),
        ("planner: mcp", "did you mean"),
        ("robot: {}\nprior: cmv", "did you mean 'cvm'"),
    ],
)
def test_mistakes_are_caught_before_the_episode_starts(write, text, message):
    with pytest.raises(InputError, match=message):
        Episode(write("scenario.yaml", text))


def test_the_shipped_schema_is_current_and_agrees_with_the_loader(cli, request):
    shipped = (request.config.rootpath / "dynosim/scenario.schema.json").read_text()
    assert shipped == cli("scenarios", "--schema").out
    validator = jsonschema.Draft202012Validator(json.loads(shipped))
    for path in built_in_scenarios().values():
        validator.validate(yaml.safe_load(path.read_text()))
    assert validator.is_valid({"robot": {"goal": "kitchen"}})
    assert not any(map(validator.is_valid, [{"robot": {"max_sped": 1}}, {"dt": "fast"}, {"robot": {"start": [1]}}]))
