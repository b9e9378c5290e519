"""Train the classifier that finds people in a scan, and score it on held-out scans. `--save` ships it."""

import sys
from collections.abc import Iterable, Iterator

import numpy as np
import torch

from benchmarks.common import TUNING_SEED, data_folder, show, sized
from benchmarks.people_scenes import Labelled, pasted, read_bag, simulated
from dynosim.core.arrays import Floats
from dynosim.core.geometry import rotation
from dynosim.formats.files import atomic_path
from dynosim.slam.detection.classifier import (
    ALONG,
    FEATURES,
    LEFT,
    LEGS,
    LOG_SIGMA,
    TORSO,
    WEIGHTS,
    make_cutouts,
    mirror_cutouts,
    segment_centres,
    split_segments,
)
from dynosim.slam.detection.sweep import Sweep

HELD_OUT_LEGS = ("positive_2_extracted", "positive_7_extracted")
HELD_OUT_SHARE = 0.3  # the end of negative_2
_BATCH = 640
_EASY, _EASY_KEPT = -5.0, 0.1  # most pieces are plain wall, which soon teaches nothing

Examples = tuple[Floats, Floats]  # cutouts; and for each its class (0 other, 1 legs, 2 torso), along and left


def examples(scans: Iterable[Labelled]) -> Examples:
    inputs, targets = [], []
    for labelled in scans:
        sweep = Sweep.of(labelled.scan, np.zeros(3))
        pieces = split_segments(sweep.ranges, sweep.step, 12.0)
        middles = segment_centres(sweep.ranges, sweep.step, pieces)
        owners = labelled.owners[np.minimum((pieces.sum(axis=1) - 1) // 2, len(labelled.owners) - 1)]
        target = np.zeros((len(pieces), 3), np.float32)
        for row in np.flatnonzero(owners >= 0):
            along, left = labelled.people[owners[row]] @ rotation(sweep.pose[2] + middles[row, 1])
            target[row] = 1 + labelled.torsos, along - middles[row, 0], left
        fits = np.hypot(target[:, 1], target[:, 2]) < 0.5  # a mixed return far behind someone is neither
        inputs.append(make_cutouts(sweep.ranges, sweep.step, middles)[fits])
        targets.append(target[fits])
    return np.vstack(inputs), np.vstack(targets)


def real(count: int, *, held_out: bool) -> Iterator[Labelled]:
    folder, rng = data_folder() / "bags" / "legs", np.random.default_rng(int(held_out))
    rooms = read_bag(folder / "negative_2.bag")[0]
    split = round((1 - HELD_OUT_SHARE) * len(rooms))
    rooms = rooms[split:] if held_out else rooms[:split]
    paths = [path for path in sorted(folder.glob("positive_*.bag")) if (path.stem in HELD_OUT_LEGS) == held_out]
    walkers = [pair for path in paths for pair in zip(*read_bag(path), strict=True)]
    for index in range(count):
        yield pasted(rng, rooms[index % len(rooms)], [walkers[row] for row in rng.integers(len(walkers), size=2)])


def in_rooms(seeds: range) -> Iterator[Labelled]:
    return (scan for seed in seeds for scan in simulated(seed))


def train(inputs: Floats, targets: Floats, steps: int) -> torch.nn.Sequential:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    linear, rng = torch.nn.Linear, np.random.default_rng(0)
    hidden = [linear(FEATURES, 96), torch.nn.ReLU(), linear(96, 64), torch.nn.ReLU(), linear(64, 48), torch.nn.ReLU()]
    network = torch.nn.Sequential(*hidden, linear(48, 5))
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.03, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps, pct_start=0.1)
    for step in range(steps):
        if step == steps // 8:
            odds = np.concatenate(
                [_odds(network(part).detach().numpy()) for part in torch.from_numpy(inputs).split(9999)]
            )
            kept = (targets[:, 0] > 0) | (odds > _EASY) | (rng.random(len(odds)) < _EASY_KEPT)
            inputs, targets = inputs[kept], targets[kept]
        rows = rng.integers(len(inputs), size=_BATCH)
        batch = (
            (mirror_cutouts(inputs[rows]), targets[rows] * [1, 1, -1]) if step % 2 else (inputs[rows], targets[rows])
        )
        outputs, wanted = network(torch.from_numpy(batch[0])), torch.from_numpy(batch[1]).float()
        classes = wanted[:, 0].long()
        logits = torch.nn.functional.pad(outputs[:, [LEGS, TORSO]], (1, 0))
        squared = (outputs[:, [ALONG, LEFT]] - wanted[:, 1:]).square().sum(dim=1) + 2 * 0.015**2
        placing = squared / 2 * torch.exp(-2 * outputs[:, LOG_SIGMA]) + 2 * outputs[:, LOG_SIGMA]  # Gaussian NLL
        loss = torch.nn.functional.cross_entropy(logits, classes) + 0.3 * (placing * (classes > 0)).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return network


def _odds(outputs: Floats) -> Floats:
    return np.asarray(np.logaddexp(outputs[:, LEGS], outputs[:, TORSO]))


def score(network: torch.nn.Sequential, inputs: Floats, targets: Floats) -> list[float]:
    outputs, people = network(torch.from_numpy(inputs)).detach().numpy(), targets[:, 0] > 0
    odds = _odds(outputs)
    errors = (outputs[:, [ALONG, LEFT]] - targets[:, 1:])[people & (odds > 0)]
    rates = [float(np.mean(odds[rows] > least)) for least in (0, 2) for rows in (people, ~people)]
    return [*rates, float(np.sqrt(np.mean(errors**2))) if len(errors) else float("nan")]


def save(network: torch.nn.Sequential) -> None:
    layers = [layer for layer in network if isinstance(layer, torch.nn.Linear)]
    with atomic_path(WEIGHTS, overwrite=True) as path, path.open("wb") as file:
        np.savez(file, *(torch.vstack([layer.weight.T, layer.bias]).detach().half().numpy() for layer in layers))


def main() -> None:
    rooms = in_rooms(range(TUNING_SEED, TUNING_SEED + sized(700, 2)))
    parts = examples(rooms), examples(real(sized(5000, 20), held_out=False))
    network = train(np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts]), sized(30_000, 30))
    tests = {
        "simulated rooms": in_rooms(range(sized(50, 2))),
        "real legs and clutter": real(sized(400, 9), held_out=True),
    }
    titles = ["held-out scans", "people over even odds", "others", "people over 7 to 1", "others", "error of place, m"]
    rows = [[name, *score(network, *examples(scans))] for name, scans in tests.items()]
    show("Pieces of one scan, judged by shape alone", titles, rows)
    if "--save" in sys.argv:
        save(network)


if __name__ == "__main__":
    main()
