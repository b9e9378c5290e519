import json
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest

from dynosim import Episode, load_scenario, read_trajectories
from dynosim.forecasting.model_file import ModelCard
from dynosim.formats.tables.table import NO_HINTS
from dynosim.formats.tracks.datasets import EPISODE_COLUMNS
from dynosim.training.batches import draw_batch
from dynosim.training.corpus import Corpus, read_source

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
    check_tracked_scenes(frames)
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


def check_tracked_scenes(frames):
    """Training gets the tracker's estimates of episode 1 as its input, and the truth as its target."""
    corpus = Corpus(read_source(Path("whole"), NO_HINTS), 0.1, 10, 5)
    tracked, (now, later) = corpus.tracked, frames[2:8:5]
    rows = (tracked.output.episodes == 1) & np.isclose(tracked.output.times, now.time) & ~tracked.output.is_robot
    tracks = now.belief.people
    assert tracked.output.people[rows].tolist() == tracks.ids.tolist()  # this sensor gives the true ids
    ranges = np.linalg.norm(tracked.past[rows, -1] - now.robot.pose[:2], axis=1)
    np.testing.assert_allclose(ranges, np.linalg.norm(tracks.positions - now.belief.pose[:2], axis=1), atol=1e-5)
    truth = dict(zip(later.people.ids.tolist(), later.people.positions, strict=True))
    np.testing.assert_allclose(tracked.future[rows, -1], [truth[person] for person in tracks.ids], atol=1e-5)
    card = ModelCard(kind="mlp", dt=0.1, history=10, horizon=5, noise_size=2)
    for share in (0.0, 1.0):
        batch = draw_batch([corpus], "train", card, 64, share, np.random.default_rng(0))
        sigmas = batch.inputs.traits[batch.scored, 1]
        assert np.isin(sigmas, tracked.output.sigmas[:, 0] if share else 0).all() and sigmas.any() == bool(share)
        assert np.median(np.linalg.norm(batch.future[batch.scored, 0], axis=1)) < 0.25  # one step, in either mirror


def test_a_version_1_dataset_opens(request):
    tracks = read_trajectories(request.config.rootpath / "tests/samples/dataset-v1")
    assert (len(tracks.times), tracks.times.max()) == (2 * 2 * 6, pytest.approx(0.5))
    assert read_source(request.config.rootpath / "tests/samples/dataset-v1", NO_HINTS).tracker_output is None


def test_a_dataset_with_tracks_opens(request):
    tracked = read_source(request.config.rootpath / "tests/samples/dataset-v1-tracks", NO_HINTS).tracker_output
    assert tracked.people.tolist() == [1, 2, -1] * 6
    assert tracked.sigmas[-3] == pytest.approx([0.067035, 0.297955], abs=1e-6)
