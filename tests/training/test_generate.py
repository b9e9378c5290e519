import json
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest

from dynosim import Episode, load_scenario, read_trajectories
from dynosim.formats.tracks.datasets import EPISODE_COLUMNS

SETTINGS = {"planner": "straight", "prior": "cvm", "time_limit": 2.5}
GENERATE = (
    "generate",
    "crossing",
    "--seed",
    8,
    *(word for k, v in SETTINGS.items() for word in ("--set", f"{k}={v}")),
)


def test_a_dataset_grows_to_what_one_run_makes_and_its_log_replays(cli):
    whole = cli(*GENERATE, "--episodes", 5, "--jobs", 2, "--out", "whole", "--json").json
    cli(*GENERATE, "--episodes", 2, "--jobs", 1, "--out", "grown")
    cli(*GENERATE, "--episodes", 5, "--jobs", 1, "--out", "grown")
    table = pyarrow.parquet.read_table("whole/episodes")
    assert table.equals(pyarrow.parquet.read_table("grown/episodes"))
    assert (tuple(table.column_names), table.num_rows, whole["episodes"]) == (EPISODE_COLUMNS, whole["rows"], 5)
    manifest = json.loads(Path("whole/manifest.json").read_text())
    assert manifest["splits"] == {"train": [0, 1, 4], "validation": [2], "test": [3]}
    assert set(read_trajectories("whole").episodes) == set(range(5))

    frames = list(Episode(load_scenario("crossing", SETTINGS), seed=9))
    start = ",".join(map(str, frames[0].robot.pose))
    cli(
        "track",
        "whole/sensors/part-00000.parquet",
        "--episode",
        1,
        "--prior",
        "cvm",
        f"--start={start}",
        "--out",
        "est.csv",
    )
    np.testing.assert_allclose(np.loadtxt("est.tum")[:, 1:3], [frame.belief.pose[:2] for frame in frames], atol=1e-5)


def test_a_version_1_dataset_opens(request):
    tracks = read_trajectories(request.config.rootpath / "tests/samples/dataset-v1")
    assert (len(tracks.times), tracks.times.max()) == (2 * 2 * 6, pytest.approx(0.5))
