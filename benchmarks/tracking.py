"""DynoSLAM's Table I, on episodes from the authors' generator."""

from concurrent.futures import ProcessPoolExecutor
from typing import Any

from benchmarks.common import data_folder, show, sized
from dynosim.offline.tracking.inputs import load_sequences
from dynosim.offline.tracking.protocols import mean_over_episodes, mean_over_windows, track_in_windows

PRIORS = sized(["gat-mc", "gat", "gat-fm", "mlp", "cvm", "none"], ["none"])
COLUMNS = ("robot_rmse", "people_rmse", "ate", "rpe", "sde", "prediction_rmse")


def scores(prior: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Averaged over all windows, and over episodes."""
    path = data_folder() / "episodes/dynoslam_60.csv.gz"
    settings, sequences = load_sequences(path, {"prior": prior}, robot=None, start=None, episode=None, seed=0)
    sequences = sized(sequences, sequences[:1])
    results = [track_in_windows(sequence, sequence.truth, settings) for sequence in sequences if sequence.truth]
    return mean_over_windows(results), mean_over_episodes(results)


def main() -> None:
    with ProcessPoolExecutor(2) as pool:
        results = dict(zip(PRIORS, pool.map(scores, PRIORS), strict=True))
    for index, title in enumerate(("over all windows", "per episode")):
        rows = [[prior, *(f"{results[prior][index][name]:.4f}" for name in COLUMNS)] for prior in reversed(PRIORS)]
        plain = [
            f"{results['none'][index][name]:.4f}"
            for name in ("dead_reckoning_rmse", "raw_detection_rmse", "dead_reckoning_ate")
        ]
        show(
            f"Table I, mean {title} (m)",
            ["Prior", *COLUMNS],
            [["dead reckoning, raw detections", *plain, "", "", ""], *rows],
        )
