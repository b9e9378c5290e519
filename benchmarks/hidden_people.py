"""What a prior's factor is worth while someone is hidden, on the episodes of DynoSLAM's Table I."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import data_folder, show, sized
from dynosim.core.arrays import rows_of
from dynosim.core.geometry import move_with
from dynosim.offline.tracking.inputs import load_sequences
from dynosim.offline.tracking.protocols import track_causally

PRIORS = sized(["cvm", "mlp", "gat", "gat-mc", "gat-fm"], ["cvm"])
SEEN, HIDDEN = 25, 15  # steps, by turns; each person begins at another place in that cycle


def errors(path: Path, prior: str, episodes: int | None = None) -> tuple[float, float]:
    """The causal RMSE of people, relative to the robot, while they are seen and while they are hidden."""
    changes = {"prior": prior, "tracker.max_unseen": 3}
    settings, sequences = load_sequences(path, changes, robot=None, start=None, episode=None, seed=0)
    # So that the tracker does not take someone who is missing from plain view to have left.
    settings = settings.model_copy(update={"sensors": settings.sensors.model_copy(update={"miss_rate": 0.9})})
    squares: list[list[float]] = [[], []]
    for sequence in sequences[:episodes]:
        observations, truth = [], sequence.truth
        assert truth is not None
        for step, observation in enumerate(sequence.observations):
            shown = ((step + 7 * observation.people.ids) % (SEEN + HIDDEN) < SEEN) | (step < HIDDEN)
            observations.append(replace(observation, people=observation.people.select(shown)))
        beliefs = track_causally(replace(sequence, observations=observations), settings).beliefs
        for belief, pose, positions in zip(beliefs, truth.poses, truth.people, strict=True):
            true_positions = move_with(pose, belief.pose, positions[rows_of(belief.people.ids, truth.ids)])
            offsets = belief.people.positions - true_positions
            for square, unseen in zip((offsets**2).sum(axis=1).tolist(), belief.people.unseen.tolist(), strict=True):
                squares[unseen > 0].append(square)
    return float(np.nanmean(squares[0]) ** 0.5), float(np.nanmean(squares[1]) ** 0.5)


def main() -> None:
    path = data_folder() / "episodes/dynoslam_60.csv.gz"
    rows = [[prior, *errors(path, prior, sized(None, 1))] for prior in PRIORS]
    show("People's causal RMSE (m)", ["Prior", "Seen", "Hidden"], rows)
