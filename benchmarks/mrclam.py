"""Five real robots with range-bearing cameras, landmarks unknown."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

from benchmarks.common import data_folder, show, sized
from dynosim.offline.tracking.inputs import load_sequences
from dynosim.offline.tracking.protocols import mean_scores, track_causally

COLUMNS = ("ate", "dead_reckoning_ate", "people_aligned_rmse")


def scores(robot: int) -> dict[str, Any]:
    settings, sequences = load_sequences(
        data_folder() / "mrclam/MRCLAM_Dataset6", {}, robot=robot, start=None, episode=None, seed=0
    )
    sequence, steps = sequences[0], slice(sized(None, 300))
    truth = sequence.truth
    assert truth is not None
    truth = replace(truth, times=truth.times[steps], poses=truth.poses[steps], people=truth.people[steps])
    return track_causally(replace(sequence, observations=sequence.observations[steps], truth=truth), settings).scores[0]


def main() -> None:
    with ProcessPoolExecutor(2) as pool:
        results = list(pool.map(scores, range(1, sized(6, 2))))
    rows = [
        [name, *(row[column] for column in COLUMNS)]
        for name, row in [*enumerate(results, 1), ("mean", mean_scores(results))]
    ]
    show("MRCLAM set 6 (m)", ["Robot", "Causal ATE", "Odometry alone", "Other robots' RMSE"], rows)
