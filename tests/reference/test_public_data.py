"""Checks against published data, which skip where it is absent."""

import numpy as np
import pytest

from benchmarks import crowds, routes
from dynosim import read_map, read_trajectories, run

pytestmark = pytest.mark.filterwarnings("ignore::dynosim.DynosimWarning")


@pytest.mark.parametrize(
    ("name", "people", "start", "speed"),
    [
        ("ethucy/crowds_zara02.txt", 204, 0.4, 1.0),
        ("ethucy/eth_obsmat.txt", 360, 52.0, 1.5),
        ("juelich/bi_corr_400_b_03.txt", 480, 3.76, 1.0),
        ("juelich/traj_UNI_CORR_500_01.txt", 148, 3.92, 1.45),
        ("trajnet/biwi_hotel.ndjson", 263, 20.0, 1.2),
        ("atc/20_test.csv", 35, 1351076400.975, 0.9),
        ("episodes/dynoslam_60.csv.gz", 15, 0.1, 0.9),
        ("mrclam/MRCLAM_Dataset6", 5, 1248444175.103, 0.06),
    ],
)
def test_every_format_is_read_in_metres_and_seconds(data, name, people, start, speed):
    tracks = read_trajectories(data / name)
    assert (len(set(tracks.ids)), tracks.times.min()) == (people, pytest.approx(start, abs=1e-3))
    assert np.median(np.hypot(*tracks.velocities.T)) == pytest.approx(speed, rel=0.1)


def test_grey_is_free_in_one_map_and_unknown_in_another(data):
    assert read_map(data / "maps/depot.yaml").blocked.mean() < 0.05
    assert read_map(data / "maps/tb3_sandbox.yaml").blocked.mean() > 0.9


def test_hsfm_follows_pyminisim(data):
    assert max(crowds.distances_from_pyminisim(data).values()) < 0.12


def test_astar_finds_the_published_lengths(data):
    assert routes.length_errors(data, queries=100).max() < 1e-5


def test_the_robot_crosses_zara02(data):
    robot = {"start": [1, 5.5, 0], "goal": [14, 5.5], "radius": 0.3, "max_speed": 1.5, "max_turn_rate": 1.5}
    scenario = {"robot": robot, "crowd": {"tracks": data / "ethucy/crowds_zara02.txt", "radius": 0.2}}
    results = [run(scenario, seed=seed) for seed in range(5)]
    assert sum(result.outcome == "success" for result in results) >= 4
    assert not any(result.at_fault for result in results)


def test_the_robot_crosses_a_ros_map(data):
    scenario = {
        "world": {"map": data / "maps/depot.yaml"},
        "robot": {"start": [2, 2], "goal": [28, 13]},
        "crowd": {"count": 5},
    }
    result = run(scenario)
    assert result.outcome == "success"
    assert result.robot_rmse < 0.05


def test_the_authors_cliff_map_scores_what_their_own_code_gives(cli, data):
    figures = cli("flow", "score", data / "cliff/atc_online_20.csv", data / "atc/20_test.csv", "--json").json
    assert figures["nll"] == pytest.approx(1.26, abs=0.01)


def test_a_hydra_graph_is_imported(cli, data):
    layers = cli("scene", "plot", data / "scene/apartment_dsg.json", "--out", "a.png", "--json").json
    assert (layers["rooms"], layers["places"], layers["objects"]) == (1, 185, 7)
