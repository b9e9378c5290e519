"""Training batches of scenes, as a dataset's tracker saw them, or else with imitated errors: noise, smoothing, gaps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.forecasting.base import Kinematics
from dynosim.forecasting.model_file import ModelCard
from dynosim.forecasting.model_inputs import MAX_SIGMAS, ModelInputs, masked_surroundings, model_inputs, surroundings
from dynosim.slam.tracking import filters
from dynosim.training.corpus import Corpus

_PARTS = 8  # of a batch; each is drawn from one corpus
_ROBOT_WEIGHT = 0.2  # in the loss, against 1 for a person
_LOSS_KNEE = 0.5  # metres
_TRACKED_LOSS_KNEE = 0.1  # lower, because a tracker's errors have heavy tails: it may swap two people
_MAX_SCENE_SIZE = 200  # people, so that one scene does not fill a batch
_WALLS_PROBABILITY = 0.9  # that a scene's walls are given; a robot may have no floor plan
_FLOW_PROBABILITY = 0.4  # that a scene's flow map is given; likewise
_ROBOT_PROBABILITY = 0.25  # that the robot is in a tracked scene; it is left out while it has a goal
_MAX_JITTER = 0.04  # metres of sigma added to recordings, some of which are much smoother than others
_NEW_TRACK_PROBABILITY = 0.15  # that a history starts late
_GAP_PROBABILITY = 0.1  # that a noisy history has missed detections
_SMOOTHED_PROBABILITY = 0.8  # the rest are only filtered, like people too far away to be in the graph


@dataclass(frozen=True, slots=True)
class Batch:
    inputs: ModelInputs
    future: Floats  # (N, H, 2), relative to the estimated position; 0 where unknown
    weights: Floats  # (N, H)
    knees: Floats  # (N,), metres of error below which the loss is squared, and above which it is linear

    @property
    def scored(self) -> Bools:
        """People whose whole future is known."""
        return np.asarray(self.weights[:, -1] == 1)


class _Scenes(NamedTuple):
    """A row for each person and robot of several scenes. Positions are NaN where unknown."""

    past: Floats  # (N, T, 2), as the prior gets it
    future: Floats  # (N, H, 2), the truth
    traits: Floats  # (N, 3)
    is_tracked: Bools  # whether the past is a tracker's own output
    around: Floats  # (N, SURROUNDINGS)
    sizes: Ints  # of each scene


def draw_batch(
    corpora: Sequence[Corpus], split: str, card: ModelCard, size: int, noisy_share: float, rng: np.random.Generator
) -> Batch:
    """About `size` people. A corpus is weighted by the square root of its size, so that small recordings count."""
    shares = np.array([math.sqrt(corpus.samples + 1) * bool(len(corpus.scenes[split])) for corpus in corpora])
    groups, true_parts = [], []
    for corpus, parts in zip(corpora, rng.multinomial(_PARTS, shares / shares.sum()), strict=True):
        has_tracks = corpus.tracked is not None and len(corpus.tracked.scenes[split]) > 0
        if tracked := int(rng.binomial(parts, noisy_share)) if has_tracks and parts else 0:
            groups.append(_tracked_scenes(corpus, split, card, tracked * size / _PARTS, rng))
        if parts > tracked:
            true_parts.append((corpus, (parts - tracked) * size / _PARTS, 0.0 if has_tracks else noisy_share))
    if true_parts:
        groups.append(_true_scenes(true_parts, split, card, rng))
    past, future, traits, is_tracked, around, sizes = map(np.concatenate, zip(*groups, strict=True))
    future = future - past[:, -1:]
    weights = ~np.isnan(future[..., 0]) * np.where(traits[:, 0], _ROBOT_WEIGHT, 1.0)[:, None]
    inputs = model_inputs(past, traits, card.dt, np.cumsum(sizes) - sizes, around)
    return Batch(inputs, np.nan_to_num(future), weights, np.where(is_tracked, _TRACKED_LOSS_KNEE, _LOSS_KNEE))


def _tracked_scenes(corpus: Corpus, split: str, card: ModelCard, people: float, rng: np.random.Generator) -> _Scenes:
    """Scenes as the dataset's tracker saw them."""
    tracked = corpus.tracked
    assert tracked is not None
    scenes = rng.choice(tracked.scenes[split], math.ceil(people))
    with_robot = rng.random(len(scenes)) < _ROBOT_PROBABILITY * tracked.robot_visible
    sizes = np.minimum(tracked.ends[scenes] - tracked.starts[scenes] + with_robot, _MAX_SCENE_SIZE)
    sizes = sizes[: np.searchsorted(sizes.cumsum(), people) + 1]
    rows = np.arange(sizes.sum()) + (tracked.starts[scenes[: len(sizes)]] - (sizes.cumsum() - sizes)).repeat(sizes)
    mirrored, has_walls, has_flow = (
        (rng.random(len(sizes)) < probability).repeat(sizes)
        for probability in (0.5 * (split == "train"), _WALLS_PROBABILITY, _FLOW_PROBABILITY)
    )
    around = masked_surroundings(tracked.around[rows], mirrored, has_walls, has_flow)
    signs = np.where(mirrored[:, None, None], [1.0, -1.0], 1.0)
    traits = np.column_stack([tracked.output.is_robot[rows], tracked.output.sigmas[rows]])
    past, future = tracked.past[rows] * signs, tracked.future[rows] * signs
    return _Scenes(past, future, traits, np.ones(len(rows), bool), around, sizes)


def _true_scenes(
    parts: Sequence[tuple[Corpus, float, float]], split: str, card: ModelCard, rng: np.random.Generator
) -> _Scenes:
    """Each part is a corpus, a number of people, and the share of its scenes that get a tracker's errors."""
    paths, robots, sizes, maps, noisy_shares = [], [], [], [], []
    for corpus, wanted, noisy_share in parts:
        scenes, episodes, people = [], [], 0
        while people < wanted:
            scene = corpus.scenes[split][rng.integers(len(corpus.scenes[split]))]
            scenes.append(corpus.rows(scene)[:_MAX_SCENE_SIZE])
            episodes.append(int(corpus.episodes[scene]))
            people += len(scenes[-1])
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
        noisy_shares += [noisy_share] * len(counts)
    truth, is_robot = np.concatenate(paths), np.concatenate(robots)
    past = truth[:, : card.history].copy()
    noisy = (rng.random(len(sizes)) < noisy_shares).repeat(sizes) & ~is_robot
    sigmas = _add_tracker_errors(past, noisy, card.dt, rng)
    around = [
        surroundings(scene * [1, mirror], card.dt, walls, flow, mirror)
        for scene, (walls, flow, mirror) in zip(np.split(past, np.cumsum(sizes[:-1], dtype=int)), maps, strict=True)
    ]
    traits = np.column_stack([is_robot, sigmas])
    return _Scenes(
        past, truth[:, card.history :], traits, np.zeros_like(noisy), np.concatenate(around), np.array(sizes)
    )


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
