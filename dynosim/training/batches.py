"""Training batches of scenes, augmented to resemble a tracker's output: noisy, smoothed, short or with gaps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.forecasting.model_file import ModelCard
from dynosim.forecasting.model_inputs import MAX_SIGMAS, ModelInputs, model_inputs, surroundings
from dynosim.training.corpus import Corpus

_PARTS = 8  # of a batch; each is drawn from one corpus
_ROBOT_WEIGHT = 0.2  # in the loss, against 1 for a person
_MAX_SCENE_SIZE = 200  # people, so that one scene does not fill a batch
_WALLS_PROBABILITY = 0.9  # that a scene's walls are given; a robot may have no floor plan
_FLOW_PROBABILITY = 0.4  # that a scene's flow map is given; likewise
_MAX_JITTER = 0.04  # metres of sigma added to recordings, some of which are much smoother than others
_NEW_TRACK_PROBABILITY = 0.15  # that a history starts late
_GAP_PROBABILITY = 0.1  # that a noisy history has missed detections
_SMOOTHED_PROBABILITY = 0.8  # the rest are only filtered, like people too far away to be in the graph


@dataclass(frozen=True, slots=True)
class Batch:
    inputs: ModelInputs
    future: Floats  # (N, H, 2), relative to the estimated position; 0 where unknown
    weights: Floats  # (N, H)

    @property
    def scored(self) -> Bools:
        """People whose whole future is known."""
        return np.asarray(self.weights[:, -1] == 1)


def draw_batch(
    corpora: Sequence[Corpus], split: str, card: ModelCard, size: int, noisy_share: float, rng: np.random.Generator
) -> Batch:
    """About `size` people. A corpus is weighted by the square root of its size, so that small recordings count."""
    shares = np.array([math.sqrt(corpus.samples + 1) * bool(len(corpus.scenes[split])) for corpus in corpora])
    paths, robots, sizes, maps = [], [], [], []
    for corpus, parts in zip(corpora, rng.multinomial(_PARTS, shares / shares.sum()), strict=True):
        scenes, episodes, people = [], [], 0
        while people < parts * size / _PARTS:
            scene = corpus.scenes[split][rng.integers(len(corpus.scenes[split]))]
            scenes.append(corpus.rows(scene)[:_MAX_SCENE_SIZE])
            episodes.append(int(corpus.episodes[scene]))
            people += len(scenes[-1])
        if scenes:
            rows, counts = np.concatenate(scenes), [len(scene) for scene in scenes]
            paths.append(corpus.paths(rows, card.history, card.horizon))
            mirrors = rng.choice([-1.0, 1.0], len(scenes)) if split == "train" else np.ones(len(scenes))
            paths[-1][..., 1] *= mirrors.repeat(counts)[:, None]
            if split == "train" and not corpus.is_simulated:  # recordings are few, so their speed and noise are varied
                paths[-1] *= np.exp(rng.normal(0.05, 0.25, len(scenes))).repeat(counts)[:, None, None]
                jitter = (_MAX_JITTER * rng.uniform(-1, 1, len(scenes)).clip(0)).repeat(counts)[:, None, None]
                paths[-1][:, : card.history] += jitter * rng.standard_normal((len(rows), card.history, 2))
            for episode, mirror in zip(episodes, mirrors.tolist(), strict=True):
                walls = corpus.walls.get(episode) if rng.random() < _WALLS_PROBABILITY else None
                maps.append((walls, corpus.flow if rng.random() < _FLOW_PROBABILITY else None, mirror))
            robots.append(corpus.is_robot[rows])
            sizes += counts
    truth, is_robot = np.concatenate(paths), np.concatenate(robots)
    past = truth[:, : card.history].copy()
    noisy = (rng.random(len(sizes)) < noisy_share).repeat(sizes) & ~is_robot
    traits = np.column_stack([is_robot, _add_tracker_errors(past, noisy, card.dt, rng)])

    future = truth[:, card.history :] - past[:, -1:]
    weights = ~np.isnan(future[..., 0]) * np.where(is_robot, _ROBOT_WEIGHT, 1.0)[:, None]
    starts = np.cumsum([0, *sizes[:-1]])
    around = [
        surroundings(scene * [1, mirror], card.dt, walls, flow, mirror)
        for scene, (walls, flow, mirror) in zip(np.split(past, starts[1:]), maps, strict=True)
    ]
    return Batch(model_inputs(past, traits, card.dt, starts, np.concatenate(around)), np.nan_to_num(future), weights)


def _add_tracker_errors(past: Floats, noisy: Bools, dt: float, rng: np.random.Generator) -> Floats:
    """Change `past` in place, and return the sigmas (N, 2) of each person's last position and velocity."""
    count, steps = past.shape[:2]
    step = np.arange(steps)
    starts = np.where(rng.random(count) < _NEW_TRACK_PROBABILITY, rng.integers(0, steps - 1 + noisy), 0)
    past[step < starts[:, None]] = np.nan
    # The error along the line of sight is small; across it, it grows with range.
    sigmas = np.column_stack([rng.uniform(0.03, 0.07, count), 0.02 * rng.uniform(0.5, 3.1, count) ** 2])
    gap_starts = np.where(rng.random(count) < _GAP_PROBABILITY, rng.integers(0, steps, count), steps)[:, None]
    detected = (step < gap_starts) | (step >= gap_starts + rng.integers(1, steps // 2 + 1, (count, 1)))
    sight_lines = np.exp(1j * math.pi * rng.random((count, 1, 1)))
    process = np.exp(rng.normal(-0.9, 0.4, size=count)) ** 2 * dt
    smooth = np.asarray(rng.random(size=count) < _SMOOTHED_PROBABILITY)
    # In the frame of the line of sight, the two axes are independent.
    local = (past.view(complex) / sight_lines).view(float) + rng.standard_normal(past.shape) * sigmas[:, None]
    variances = _track(local, noisy, detected, sigmas**2, process, dt, smooth)
    past[noisy] = (local.view(complex) * sight_lines).view(float)[noisy]
    # As at run time, a track with one position gets a second from its velocity, which here is zero.
    single = np.isnan(past[:, -2, 0])
    past[single, -2] = past[single, -1]
    variances[single & ~noisy, 1] = 1.0
    return np.sqrt(variances).clip(max=MAX_SIGMAS)


@compiled
def _track(past: Floats, noisy: Bools, seen: Bools, noise: Floats, process: Floats, dt: float, smooth: Bools) -> Floats:
    """Filter each noisy path in place. Returns the last position and velocity variances, averaged over the axes."""
    variances = np.zeros((len(past), 2))
    for i in np.flatnonzero(noisy):
        first = np.isnan(past[i, :, 0]).sum()
        for axis in range(2):
            pp, vv = _kalman(past[i, first:, axis], seen[i, first:], noise[i, axis], process[i], dt, smooth[i])
            variances[i, 0] += pp / 2
            variances[i, 1] += vv / 2
    return variances


@compiled
def _kalman(values: Floats, seen: Bools, noise: float, process: float, dt: float, smooth: bool) -> tuple[float, float]:
    """A 1D constant-velocity filter and optional Rauch-Tung-Striebel pass, in place. Returns the last variances."""
    states = np.empty((len(values), 5))
    p, v, pp, pv, vv = values[0], 0.0, noise, 0.0, 1.0  # position, velocity and their covariance
    for step in range(len(values)):
        if step:
            vv += process
            p, pp, pv = p + dt * v, pp + 2 * dt * pv + dt * dt * vv, pv + dt * vv
        if step and seen[step]:
            innovation, total = values[step] - p, pp + noise
            p, v = p + pp / total * innovation, v + pv / total * innovation
            pp, pv, vv = pp - pp * pp / total, pv - pp * pv / total, vv - pv * pv / total
        states[step] = p, v, pp, pv, vv
        values[step] = p
    for step in range(len(values) - 2 if smooth else -1, -1, -1):
        # Velocity is the difference of positions, so the backward pass needs only the earlier velocity.
        p0, v0, pp0, pv0, vv0 = states[step]
        p -= dt * v
        variance = vv0 - pv0 * pv0 / pp0
        expected = v0 + pv0 / pp0 * (p - p0)
        v = expected + variance / (variance + process) * (v - expected)
        values[step] = p
    return pp, vv
