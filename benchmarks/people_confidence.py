"""Train the network that gives each lidar track its confidence, and check its calibration. `--save` ships it.

It learns from the shipped detector's output, so train it again after benchmarks/people_network.py.
"""

import sys

import numpy as np
import torch

from benchmarks.common import show, sized
from benchmarks.people_network import perceptron, save
from benchmarks.people_scenes import simulated
from dynosim import SensorSettings, TrackerSettings, World
from dynosim.core.arrays import Floats
from dynosim.forecasting.base import Kinematics
from dynosim.sim.matching import TRACKED_DISTANCE, match_points
from dynosim.slam.detection.detector import PeopleDetector
from dynosim.slam.detection.sweep import Sweep
from dynosim.slam.tracking import filters
from dynosim.slam.tracking.lidar_tracks import FEATURES, NETWORK, LidarTracks

_FIRST_SEED = 200_000  # beyond those that the detector learned from
_BATCH = 1024


def examples(seeds: range) -> Floats:
    """Rows of a track's features at one scan, and then whether it was a person's."""
    rows, settings = [], TrackerSettings()
    for seed in seeds:
        sequence = list(simulated(seed))
        dt = sequence[1].time - sequence[0].time
        detector, table = PeopleDetector(World()), LidarTracks(settings, SensorSettings(), 0.3, dt)
        for labelled in sequence:
            assert labelled.people is not None
            sweep = Sweep.of(labelled.scan, labelled.pose)
            found = detector.detect(labelled.time, sweep)
            motion = Kinematics.constant_velocity(len(table.tracks), settings.acceleration_noise, dt)
            filters.predict(table.tracks, motion, dt)
            matches = table.match_candidates(found)
            seen = matches != filters.UNMATCHED
            filters.correct(table.tracks, matches[seen], found.points[seen], found.noise[seen], settings.huber)
            features = table.review(found, matches, sweep)
            people = labelled.people[:, 0] * np.exp(1j * labelled.pose[2]) + complex(*labelled.pose[:2])
            owners = match_points(table.tracks["state"][:, :2], people.view(float).reshape(-1, 2), TRACKED_DISTANCE)
            rows.append(np.column_stack([features, owners >= 0]))
    return np.vstack(rows)


def train(rows: Floats, steps: int) -> torch.nn.Sequential:
    network, data = perceptron(FEATURES, 48, 32, 1), torch.from_numpy(rows)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 8e-3, total_steps=steps, pct_start=0.1)
    for _ in range(steps):
        batch = data[torch.randint(len(data), (_BATCH,))]
        loss = torch.nn.functional.binary_cross_entropy_with_logits(network(batch[:, :-1]), batch[:, -1:])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return network


def main() -> None:
    network = train(examples(range(_FIRST_SEED, _FIRST_SEED + sized(1500, 2))), sized(20_000, 30))
    held_out = examples(range(sized(150, 2)))
    confidences = network(torch.from_numpy(held_out[:, :-1])).sigmoid().detach().numpy()[:, 0]
    bins = (5 * confidences).astype(int).clip(max=4)
    groups = [bins == number for number in np.unique(bins)]
    lines = [[float(confidences[rows].mean()), float(held_out[rows, -1].mean()), int(rows.sum())] for rows in groups]
    show("Tracks in held-out simulated rooms", ["Mean confidence", "Within 0.5 m of a person", "Tracks"], lines)
    if "--save" in sys.argv:
        save(network, NETWORK)


if __name__ == "__main__":
    main()
