import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from dynosim import Episode, World, load_scenario
from dynosim.planners.routes.router import AStarRouter
from dynosim.sim.scenarios.loading import suite_scenarios, with_layout
from dynosim.sim.simulation import Simulation

# Results are comparable only within one version of the suite. A change is a new version, in a folder of its own.
PINS = {"field": "field_v1.yaml", "field-2": "field_v2.yaml"}
LAYOUT_DIGESTS = {"office": "2568a0d798b35585", "ward": "e89d371367cc2bc5", "shop": "e070eefe266645c7"}


def differences(actual, pinned, common, key):
    """A message for each pinned value that has changed. Keys of a settings block that are not pinned are ignored."""
    if isinstance(actual, BaseModel):
        for name in common | pinned:
            shared = common.get(name, {})
            own = pinned.get(name, shared)
            yield from differences(getattr(actual, name, "missing"), own, shared, f"{key}.{name}")
    elif isinstance(common, dict) and "each" in common and len(actual) == len(pinned):
        for index, (item, own) in enumerate(zip(actual, pinned, strict=True)):
            yield from differences(item, own, common["each"], f"{key}.{index}")
    elif (value := to_jsonable_python(actual)) != pinned:
        yield f"{key} is {value}, but the suite has {pinned}"


@pytest.mark.parametrize("suite", PINS)
def test_the_suite_is_frozen(suite):
    pinned = yaml.safe_load(Path(__file__).with_name(PINS[suite]).read_text())
    common = pinned.pop("common")
    assert suite_scenarios(suite) == list(pinned)
    changes = [line for name, own in pinned.items() for line in differences(load_scenario(name), own, common, name)]
    assert not changes, "\n".join(changes)


@pytest.mark.parametrize("kind", LAYOUT_DIGESTS)
def test_the_suites_generated_buildings_are_frozen(kind):
    world = with_layout(load_scenario(f"field/{kind}"), 0).world
    clutter = [(thing.label, thing.position, thing.size, thing.yaw) for thing in world.objects]
    digest = hashlib.sha256(json.dumps([world.walls, world.polygons, clutter]).encode()).hexdigest()[:16]
    assert digest == LAYOUT_DIGESTS[kind], f"world.layout '{kind}' generates a different building"


@pytest.mark.parametrize("name", suite_scenarios("field-2"))
def test_version_2_has_the_presets_figures_and_a_crowd_under_way(name):
    scenario = load_scenario(name)
    preset = load_scenario({"robot": {"preset": scenario.robot.preset}})
    assert scenario.robot.max_turn_acceleration == preset.robot.max_turn_acceleration
    assert scenario.sensors.lidar.mount == preset.sensors.lidar.mount
    assert np.hypot(*Simulation(scenario, 10_000).people.velocities.T).max() > 0.8


@pytest.mark.parametrize("name", suite_scenarios("field"))
def test_each_scenario_has_command_delay_and_gives_the_mind_no_people_or_clutter(name):
    episode = Episode(load_scenario(name, {"prior": "cvm"}), seed=10_000, planner="sfm")
    frame = episode.step()
    assert episode.scenario.robot.command_delay > 0 and len(frame.people.ids) > 0 == len(frame.observation.people.ids)
    assert len(episode.mind.context.world.known.polygons) == len(episode.scenario.world.polygons)  # and no clutter


@settings(max_examples=12)
@given(st.sampled_from(["office", "ward", "shop"]), st.integers(0, 10**6))
def test_a_wide_robot_can_cross_any_drawn_building(kind, seed):
    scenario = load_scenario({"world": {"layout": kind}})
    world = with_layout(scenario, seed).world
    assert world == with_layout(scenario, seed).world != with_layout(scenario, seed + 1).world
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
    clutter = [thing.position[:2] + corners * thing.size[:2] for thing in world.objects]
    assert AStarRouter(World(world.walls, [*world.polygons, *clutter]), 0.45).connected(
        np.array([2.0, 5]), np.array([14.0, 5])
    )
