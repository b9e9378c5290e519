"""`dynosim scenarios --plot`, and floor plans from plain images."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image, ImageDraw

from dynosim import DynosimWarning, Episode, InputError, load_scenario
from dynosim.sim.assets import world_for
from dynosim.sim.scenarios.loading import built_in_scenarios, dotted
from dynosim.sim.survey import Survey


def test_no_built_in_has_a_problem():
    assert [problem for name in built_in_scenarios() for problem in Survey(load_scenario(name)).problems] == []


def test_the_tutorials_steps_add_up_to_a_scenario_without_problems(request):
    steps = re.findall(r"```yaml\n(.*?)```", (request.config.rootpath / "docs/clinic.md").read_text(), re.DOTALL)
    survey = Survey(
        load_scenario({}, {key: value for step in steps for key, value in dotted(yaml.safe_load(step)).items()})
    )
    assert (survey.problems, len(survey.seats), len(survey.notes)) == ([], 5, 1)


def test_a_scenario_that_would_not_start_is_drawn_with_all_its_problems(cli):
    changes = ["world.doors.1.kind=locked", "world.doors.3.segment=[14,7,16,7]", "robot.goal=[6,1.6]"]
    found = cli("scenarios", "clinic", *(f"--set={change}" for change in changes), "--plot", "p.png", "--json").json
    keys = ["world.doors.3", "robot.goal", "crowd.people.0.waypoints.0", "crowd.sources.0.waypoints.2.any_of.0"]
    assert [text.partition(":")[0] for text in found["problems"]] == keys
    assert "inside the counter" in found["problems"][1] and Image.open("p.png").width > 1000
    assert "--force" in cli("scenarios", "clinic", "--plot", "p.png").err


def test_other_errors_of_the_start_are_listed():
    (problem,) = Survey(load_scenario({"robot": {}, "other_robots": [{}]})).problems
    assert "overlaps the robot" in problem.text


def test_only_enclosed_floor_that_cannot_be_reached_is_shaded():
    grid, cells = Survey(load_scenario("clinic")).unreachable_floor(by_robots=False)
    centres = grid.centres(np.argwhere(cells))
    np.testing.assert_allclose([centres.min(axis=0), centres.max(axis=0)], [[15, 5.6], [18, 9]], atol=0.1)


def drawing(mode="RGB", paper="white", ink="black"):
    """10 by 5 m, with a wall down from the top at x = 4 m, and a thin line across the gap below it."""
    image = Image.new("RGBA", (1000, 500), paper)
    pen = ImageDraw.Draw(image)
    pen.rectangle((700, 0, 999, 499), "lightyellow")
    pen.rectangle((390, 0, 409, 299), ink)
    pen.line((400, 300, 400, 499), ink, 2)
    return image.convert(mode)


def sides_are_joined(world, y):
    return world.line_is_clear(np.array([1, y]), np.array([9, y]))


@pytest.mark.parametrize(
    ("name", "image"),
    [
        ("plan.png", drawing()),
        ("plan.JPG", drawing()),
        ("grey.gif", drawing("P", ink="grey")),
        ("clear.png", drawing("RGBA", paper=(0, 0, 0, 0))),
        ("deep.tif", Image.fromarray(np.asarray(drawing("L")).astype(np.uint16) * 257)),
    ],
)
@pytest.mark.parametrize("scale", [{"map_width": 10}, {"map_resolution": 0.01}])
def test_a_plain_image_needs_only_its_scale(tmp_path, name, image, scale):
    image.save(tmp_path / name)
    keys = {"map": tmp_path / name} | scale
    plain, cleaned = (world_for(load_scenario({"world": keys | {"map_min_wall": size}}).world) for size in (0, 0.1))
    assert [sides_are_joined(world, y) for world in (plain, cleaned) for y in (4, 1)] == [False, False, False, True]
    assert cleaned.clearance(np.array([3, 3])) == pytest.approx(0.9, abs=0.03)


def test_mistakes_with_images_are_named(cli):
    drawing().save("plan.png")
    drawing(paper="navy", ink="white").save("negative.png")
    Image.new("L", (9, 9), 255).save("blank.png")
    for world, message in [
        ({"map": "plan.png"}, "needs one scale"),
        ({"map": "plan.png", "map_width": 10, "map_resolution": 0.01}, "needs one scale"),
        ({"map": "plan.png", "map_width": 10, "map_min_wall": 1}, "no wall that is 1 m thick"),
        ({"map": "blank.png", "map_width": 10}, "shows no walls"),
    ]:
        with pytest.raises(InputError, match=message):
            Episode({"world": world})
    with pytest.warns(DynosimWarning, match="invert"):
        Episode({"world": {"map": "negative.png", "map_width": 10}})
    Path("a.yaml").write_text("world: {map: plan.png, map_width: 10}")
    assert "already reads" in cli("scenarios", "a.yaml", "--plot", "plan.png", "--force").err
    assert "name it in a scenario" in cli("scenarios", "plan.png", "--plot", "p.png").err
    assert "add --plot" in cli("scenarios", "a.yaml").err
