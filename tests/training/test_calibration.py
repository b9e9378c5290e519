from pathlib import Path

import numpy as np
import pytest
import yaml

from benchmarks import walker_runs as runs
from dynosim import Trajectories, load_scenario
from dynosim.agents.settings import CrowdSettings
from dynosim.training.calibration.calibrate import defaults, search
from dynosim.training.calibration.clips import Clip, companion_spacing, cut_clips, free_speeds
from dynosim.training.calibration.measures import distances, measure
from dynosim.training.calibration.replay import ClipReplay
from dynosim.world.world import World

pytestmark = pytest.mark.filterwarnings("ignore::dynosim.DynosimWarning")


def lines(*walkers, ticks=61):
    """Each walker is (x, y, vx, vy)."""
    table = np.array(walkers, float)
    return table[:, :2] + 0.1 * np.arange(ticks)[:, None, None] * table[:, 2:]


def as_csv(paths):
    rows = [f"{tick / 10},{k},{x},{y}" for tick, row in enumerate(paths) for k, (x, y) in enumerate(row) if x == x]
    return "\n".join(["time,id,x,y", *rows])


def test_measures_of_straight_walks_have_their_closed_forms():
    real = lines((0, 0, 1, 0), (6, 0.8, -2, 0))
    samples = measure(real + np.array([0.3, 0.4]), real, np.array([True, True]))
    np.testing.assert_allclose(samples["ade"], 0.5)
    np.testing.assert_allclose(samples["slowest_speed"], [1, 2])
    np.testing.assert_allclose(samples["closest_pass"], 0.8)
    np.testing.assert_allclose(samples["peak_acceleration"], 0, atol=1e-9)
    assert distances({name: values + 0.25 for name, values in samples.items()}, samples)["speed"] == pytest.approx(0.25)


@pytest.mark.parametrize("model", ["calibrated", "hsfm"])
def test_a_lone_walker_is_simulated_exactly_and_a_bystander_stays(model):
    paths = lines((0, 0, 1.2, 0), (0, 20, 0, 0), (0, 40, 0, 0.9))
    paths[:13, 2] = paths[50:, 2] = np.nan
    replay = ClipReplay(Clip(paths), World())
    assert replay.is_simulated.tolist() == [True, False, True]
    np.testing.assert_allclose(replay.run(CrowdSettings(model=model)), paths, atol=0.01)


def test_group_spacing_and_free_speed_are_measured_from_the_tracks():
    clip = Clip(lines(*[(0, 10 * k + y, 1.0 + 0.1 * k, 0) for k in range(5) for y in (0, 0.8)]))
    assert companion_spacing([clip]) == pytest.approx(0.8)
    low, high = free_speeds([clip])
    assert ((low + high) / 2, (high - low) / 12**0.5) == pytest.approx((1.2, 0.1 * 2**0.5), abs=0.01)


def test_a_huge_crowd_and_a_long_gap_give_small_clips():
    ids, steps = np.divmod(np.arange(3000 * 4), 4)
    times = 1.7e9 + steps + 1e7 * (ids % 2)
    positions = np.column_stack([ids % 50 * 3 + steps, ids // 50 * 3]).astype(float)
    clips = cut_clips(Trajectories(0 * ids, ids, times, positions, 0 * positions), 5, np.random.default_rng(0))
    assert [clip.paths.shape[1] for clip in clips] == [120, 120]
    assert all(clip.mean_speeds == pytest.approx(1.0) for clip in clips)


def test_the_search_finds_a_known_minimum():
    best = {"avoidance": 3.0, "horizon": 1.5, "braking": 0.2}

    def loss(values, _):
        return 20 * sum(np.log(values[name] / best[name]) ** 2 for name in best)

    found = search(loss, dict.fromkeys(best, 0.8), np.linspace(0, 1, 15), np.random.default_rng(0))
    assert found == pytest.approx(best, rel=0.1)


def test_calibrate_recovers_a_slow_cautious_crowd_that_keeps_left(cli, write):
    people = [
        {"start": [x, 30 * k], "velocity": [v, 0], "waypoints": [[x + 30 * v, 30 * k]], "speed": 0.8}
        for k in range(8)
        for x, v in ((0, 0.8), (8 + 0.1 * k, -0.8))
    ]
    walk = runs.walk_with({"model": "calibrated", "calibrated": {"side": "left", "passing_gap": 0.8}})
    files = [write(f"{seed}.csv", as_csv(walk({"crowd": {"people": people}}, 100, seed))) for seed in range(3)]
    done = cli("calibrate", *map(str, files), "--out", "crowd.yaml", "--rounds", "4", "--json")
    result = done.json
    crowd = load_scenario("crowd.yaml").crowd
    assert (crowd.model, crowd.calibrated.side, crowd.count) == ("calibrated", "left", (16, 16))
    assert crowd.speed == pytest.approx((0.8, 0.8), abs=0.05)
    assert crowd.calibrated.passing_gap == pytest.approx(0.8, abs=0.2)
    assert crowd.calibrated.jam_density == defaults()["jam_density"]
    assert "jam_density" in result["unfitted"]
    assert result["held_out"]
    assert result["people"]["fitted"]["mismatch"] < 0.5 * result["people"]["calibrated"]["mismatch"]
    assert result["people"]["hsfm"]["slowest_speed"]["median"] < 0.6
    assert Path("crowd.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in cli("calibrate", str(files[0]), "--out", "crowd.yaml").err


def test_one_walker_gives_only_a_speed(cli, write):
    path = write("a: b #.csv", as_csv(lines((0, 0, 1.25, 0))))
    assert cli("calibrate", str(path), "--out", "crowd.yaml").code == 0
    crowd = yaml.safe_load(Path("crowd.yaml").read_text())["crowd"]
    assert crowd == {"model": "calibrated", "speed": [1.25, 1.25], "calibrated": {}, "count": 1}


@pytest.mark.parametrize(
    ("walker", "flags", "message"),
    [
        ((0, 0, 0, 0), [], "nobody walks"),
        ((0, 0, 130, 0), [], "130 m/s"),
        ((0, 0, 1, 0), ["--map", "wall.yaml"], "through a wall"),
        ((0, 0, 1, 0), ["--out", "crowd.txt"], ".yaml"),
    ],
)
def test_what_cannot_be_fitted_is_refused_and_nothing_is_written(cli, write, walker, flags, message):
    write("wall.yaml", "world: {walls: [[3, -5, 3, 5]]}")
    done = cli("calibrate", str(write("tracks.csv", as_csv(lines(walker)))), "--out", "crowd.yaml", *flags)
    assert done.code == 2
    assert message in done.err
    assert not list(Path().glob("crowd.*"))
