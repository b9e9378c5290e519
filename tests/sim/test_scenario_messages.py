import warnings

import pytest

from dynosim import Episode, InputError, load_scenario
from dynosim.sim.scenarios.loading import built_in_scenarios, in_suites, value_at
from dynosim.sim.scenarios.unused_keys import _RULES, warn_of_unused_keys

ROOM = {
    "prior": "cvm",
    "planner": "sfm",
    "time_limit": 1,
    "world": {
        "walls": [[0, 0, 8, 0], [8, 0, 8, 5], [8, 5, 0, 5], [0, 5, 0, 0]],
        "objects": [{"label": "sofa", "position": [4, 3], "size": [2, 1, 0.8]}],
    },
    "robot": {"start": [1, 1], "goal": [7, 1]},
    "crowd": {"people": [{"start": [2, 2], "waypoints": [[6, 1.5]]}]},
}


def warnings_of(scenarios, changes=()):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_unused_keys(scenarios, changes)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("crowd.start_time", 60),
        ("crowd.frame_rate", 25),
        ("crowd.reverse_at", 0),
        ("crowd.orca.time_horizon", 1),
        ("crowd.choices", 2),
        ("robot.min_turning_radius", 9),
        ("robot.min_trip", 99),
        ("tracker.mapping.resolution", 0.2),
        ("flow.cell", 3),
    ],
)
def test_a_key_that_changes_nothing_gets_one_warning(key, value):
    plain, changed = load_scenario(ROOM), load_scenario(ROOM, {key: value})
    (message,) = warnings_of([changed], [key])
    assert message.startswith(f"{key} has no effect")
    one, other = (list(Episode(scenario))[-1] for scenario in (plain, changed))
    assert (one.robot.pose == other.robot.pose).all() and (one.people.positions == other.people.positions).all()


def test_a_file_is_checked_too_and_one_scenario_that_uses_a_key_is_enough(cli, write):
    done = cli("run", write("a.yaml", "time_limit: 0.1\ncrowd: {start_time: 5}"), "--set", "crowd={episode: 1}")
    assert "crowd.episode has no effect" in done.err
    assert "crowd.start_time has no effect" in cli("run", "a.yaml", "--headless").err
    both = [load_scenario(ROOM, {"crowd.model": model}) for model in ("hsfm", "orca")]
    assert not warnings_of(both, ["crowd.orca.time_horizon"])


def test_no_built_in_scenario_gets_a_warning_and_every_checked_key_exists():
    assert not [text for name in built_in_scenarios() | in_suites() for text in warnings_of([load_scenario(name)])]
    data = load_scenario(ROOM).model_dump()
    for block, _, name in (key.rpartition(".") for rule in _RULES for key in rule.keys.split()):
        assert name in value_at(data, block)


@pytest.mark.parametrize(
    ("key", "place", "words"),
    [
        ("crowd.people.0.start", [4.5, 3], r"inside the sofa at \(4, 3\)"),
        ("crowd.people.0.waypoints.0", [4, 2.45], "0.05 m from the sofa"),
        ("robot.goal", [4, 3], "inside the sofa"),
        ("robot.start", [2.8, 3], "0.20 m from the sofa"),
        ("robot.start", [4, 4.9], "0.10 m from a wall"),
    ],
)
def test_a_blocked_place_names_what_blocks_it(key, place, words):
    with pytest.raises(InputError, match=f"{key}: .*{words}"):
        Episode(load_scenario(ROOM, {key: place}))
