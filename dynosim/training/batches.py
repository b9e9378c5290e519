"""Training batches of scenes, augmented to resemble a tracker's output: noisy, smoothed, short or with gaps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynosim.core.arrays import Bools, Floats
from dynosim.forecasting.base import Kinematics
from dynosim.forecasting.model_file import ModelCard
from dynosim.forecasting.model_inputs import MAX_SIGMAS, ModelInputs, model_inputs, surroundings
from dynosim.slam.tracking import filters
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
    variances = _track(local, detected, sigmas**2, process, dt, smooth) * noisy[:, None]
    past[noisy] = (local.view(complex) * sight_lines).view(float)[noisy]
    # As at run time, a track with one position gets a second from its velocity, which here is zero.
    single = np.isnan(past[:, -2, 0])
    past[single, -2] = past[single, -1]
    variances[single & ~noisy, 1] = 1.0
    return np.sqrt(variances).clip(max=MAX_SIGMAS)


def _track(paths: Floats, seen: Bools, noise: Floats, process: Floats, dt: float, smooth: Bools) -> Floats:
    """Run the tracker's filter over `paths` (N, S, 2) in place, with a Rauch-Tung-Striebel pass for those to `smooth`.

    The axes are independent. Returns the last position and velocity variances, averaged over the axes.
    """
    count, steps = paths.shape[:2]
    first, noise = np.isnan(paths[..., 0]).sum(axis=1), noise[..., None] * np.eye(2)
    kinematics = Kinematics(np.ones(count), np.zeros((count, 2)), process[:, None, None] * np.eye(2))
    initial = filters.new_tracks(paths[np.arange(count), first], noise)
    history = np.empty((steps, count), filters.TRACK)
    for step, tracks in enumerate(history):
        tracks[:] = history[step - 1] if step else initial
        filters.predict(tracks, kinematics, dt)
        rows = np.flatnonzero(seen[:, step] & (step > first))
        filters.correct(tracks, rows, paths[rows, step], noise[rows], math.inf)
        tracks[step <= first] = initial[step <= first]
    positions, velocities = history["state"][..., :2].copy(), history["state"][..., 2:]
    pp, pv, vv = (history["covariance"][..., [i, i + 1], [j, j + 1]] for i, j in ((0, 0), (0, 2), (2, 2)))
    velocity = velocities[-1]
    for step in range(steps - 2, -1, -1):
        # Velocity is the difference of positions, so the backward pass needs only the earlier velocity.
        position, variance = positions[step + 1] - dt * velocity, vv[step] - pv[step] ** 2 / pp[step]
        expected = velocities[step] + pv[step] / pp[step] * (position - positions[step])
        velocity = expected + variance / (variance + process[:, None]) * (velocity - expected)
        positions[step, smooth] = position[smooth]
    paths += positions.swapaxes(0, 1) - paths  # keeps the NaNs before a track begins
    return np.column_stack([pp[-1].mean(axis=1), vv[-1].mean(axis=1)])
