"""Train the network that finds people in scans, and score it on held-out sequences. `--save` ships it."""

import sys
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper

from benchmarks.common import show, sized
from benchmarks.people_recordings import recorded
from benchmarks.people_scenes import NOBODY, UNKNOWN, Labelled, simulated
from dynosim.core.arrays import Floats
from dynosim.formats.files import atomic_path
from dynosim.slam.detection.detector import LEGS, NETWORK, OFFSET, OUTPUTS, TORSO, VELOCITY
from dynosim.slam.detection.features import FEATURES, describe, mirrored_columns, segment_centres, split_segments
from dynosim.slam.detection.sweep import Sweep, SweepHistory

_FIRST_SEED = 100_000
_WIDTHS = (FEATURES, 192, 128, 128, 96)
_BATCH = 2048
_SHARE = 0.5  # of the scans, which give examples; successive ones are alike
_WALLS_KEPT = 0.15  # of the segments in the middle of a long surface, which soon teach nothing
_EASY, _EASY_KEPT = -6.0, 0.25  # log odds of other segments that are as easy, and the share of them that is kept

# Features; and for each row its class (0 other, 1 legs, 2 torso), then the offset and the velocity, or NaN.
Examples = tuple[Floats, Floats]


def examples(sequences: Iterable[Iterable[Labelled]]) -> Examples:
    inputs, targets, rng = [], [], np.random.default_rng(0)
    for sequence in sequences:
        history = SweepHistory()
        for labelled in sequence:
            sweep = Sweep.of(labelled.scan, labelled.pose)
            if rng.random() < _SHARE:
                segments = split_segments(sweep.ranges, sweep.step)
                centres = segment_centres(*sweep[:3], segments)
                target = _targets(labelled, segments, centres)
                joined = np.pad(np.hypot(*np.diff(centres[:, :2], axis=0).T) < 0.33, 1)[: len(segments) + 1]
                is_wall = joined[1:] & joined[:-1] & (target[:, 0] == 0) & (rng.random(len(target)) > _WALLS_KEPT)
                kept = ~is_wall & (target[:, 0] >= 0)
                found = describe(
                    labelled.time, *sweep[:3], segments[kept], centres[kept], history.sweeps, history.newest
                )
                inputs.append(found.astype(np.float16))
                targets.append(target[kept])
            history.add(labelled.time, sweep)
    return np.vstack(inputs), np.vstack(targets)


def _targets(labelled: Labelled, segments: np.ndarray, centres: Floats) -> Floats:
    """A class of -1 marks a segment that is left out."""
    owners = labelled.owners[np.minimum((segments.sum(axis=1) - 1) // 2, len(labelled.owners) - 1)]
    target, people = np.full((len(segments), 5), np.nan, np.float32), owners >= 0
    target[:, 0] = np.select([owners == NOBODY, owners == UNKNOWN], [0, -1], 1 + labelled.torsos)
    if labelled.people is not None:
        local = labelled.people[owners[people]] * np.exp(1j * (labelled.pose[2] - centres[people, 3:]))
        local[:, 0] -= centres[people, 2]
        target[people, 1:] = local.view(float)
        target[np.hypot(target[:, 1], target[:, 2]) > 0.55, 0] = -1  # a mixed return far behind someone
    return target


def _student_loss(outputs: torch.Tensor, wanted: torch.Tensor, floor: float) -> torch.Tensor:
    """The negative log likelihood of Student's t in the plane. The last output is the log of its scale."""
    squared = (outputs[:, :2] - wanted).square().sum(dim=1) + 2 * floor**2
    return (4 * torch.log1p(squared * torch.exp(-2 * outputs[:, 2]) / 6) + 2 * outputs[:, 2]).sum()


def perceptron(*widths: int) -> torch.nn.Sequential:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    parts = [part for sizes in pairwise(widths) for part in (torch.nn.Linear(*sizes), torch.nn.ReLU())]
    return torch.nn.Sequential(*parts[:-1])


def train(inputs: Floats, targets: Floats, steps: int) -> torch.nn.Sequential:
    network = perceptron(*_WIDTHS, OUTPUTS)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, total_steps=steps, pct_start=0.1)
    rng, pool = np.random.default_rng(0), np.arange(len(inputs))
    order, signs = map(torch.from_numpy, mirrored_columns())
    for step in range(steps):
        if step in (steps // 10, steps // 2):
            is_hard = (targets[:, 0] > 0) | (_log_odds(_run(network, inputs)) > _EASY)
            pool = np.flatnonzero(is_hard | (rng.random(len(inputs)) < _EASY_KEPT))
        rows = pool[rng.integers(len(pool), size=_BATCH)]
        batch, wanted = torch.from_numpy(inputs[rows]).bfloat16(), torch.from_numpy(targets[rows])
        if step % 2:
            batch, wanted = batch.index_select(1, order) * signs.bfloat16(), wanted * torch.tensor([1, 1, -1, 1, -1])
        with torch.autocast("cpu"):
            outputs = network(batch).float()
        logits, placed = torch.nn.functional.pad(outputs[:, [LEGS, TORSO]], (1, 0)), wanted[:, 1].isfinite()
        loss = torch.nn.functional.cross_entropy(logits, wanted[:, 0].long())
        outputs, wanted = outputs[placed], wanted[placed]
        loss = loss + 0.15 / _BATCH * _student_loss(outputs[:, OFFSET : OFFSET + 3], wanted[:, 1:3], 0.008)
        loss = loss + 0.1 / _BATCH * _student_loss(outputs[:, VELOCITY : VELOCITY + 3], wanted[:, 3:], 0.04)
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimiser.step()
        schedule.step()
    return network


def _run(network: torch.nn.Sequential, inputs: Floats) -> Floats:
    with torch.no_grad():
        return np.vstack([network(part.float()).numpy() for part in torch.from_numpy(inputs).split(4096)])


def _log_odds(outputs: Floats) -> Floats:
    return np.asarray(np.logaddexp(outputs[:, LEGS], outputs[:, TORSO]))


def score(network: torch.nn.Sequential, inputs: Floats, targets: Floats) -> list[float]:
    outputs, people = _run(network, inputs), targets[:, 0] > 0
    log_odds = _log_odds(outputs)
    rates = [float(np.mean(log_odds[rows] > least)) for least in (0, 2) for rows in (people, ~people)]
    errors = (outputs[:, [OFFSET, OFFSET + 1, VELOCITY, VELOCITY + 1]] - targets[:, 1:])[people]
    return [*rates, *np.hypot(errors[:, ::2], errors[:, 1::2]).mean(axis=0).tolist()]


def save(network: torch.nn.Sequential, file: Path) -> None:
    """The weights are stored at half precision, which halves the file."""
    nodes, weights, last = [], [], "features"
    for index, layer in enumerate(network):
        names = [name for name, _ in layer.named_parameters(prefix=str(index))]
        for name, values in zip(names, layer.parameters(), strict=True):
            weights.append(numpy_helper.from_array(values.detach().half().numpy(), f"{name}.half"))
            nodes.append(helper.make_node("Cast", [f"{name}.half"], [name], to=onnx.TensorProto.FLOAT))
        if names:
            nodes.append(helper.make_node("Gemm", [last, *names], [str(index)], transB=1))
        else:
            nodes.append(helper.make_node("Relu", [last], [str(index)]))
        last = str(index)
    inputs, outputs = (
        [helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, [None] * 2)] for n in ("features", last)
    )
    graph = helper.make_graph(nodes, file.stem, inputs, outputs, weights)
    with atomic_path(file, overwrite=True) as path:
        model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
        path.write_bytes(model.SerializeToString())


def main() -> None:
    rooms = examples(map(simulated, range(_FIRST_SEED, _FIRST_SEED + sized(4000, 2))))
    real = examples(recorded(seed, held_out=False) for seed in range(sized(2500, 2)))
    network = train(np.vstack([rooms[0], real[0]]), np.vstack([rooms[1], real[1]]), sized(70_000, 30))
    tests = {
        "simulated rooms": map(simulated, range(sized(200, 2))),
        "real legs and clutter": (recorded(seed, held_out=True) for seed in range(sized(200, 4))),
    }
    titles = ["held-out scans", "people over even odds", "others", "people over 7 to 1", "others", "error, m", "m/s"]
    rows = [[name, *score(network, *examples(sequences))] for name, sequences in tests.items()]
    show("Segments of scans, each judged alone", titles, rows)
    if "--save" in sys.argv:
        save(network, NETWORK)


if __name__ == "__main__":
    main()
