"""Batches of scenes, with histories made to look like the tracker's: noisy, smoothed, short or broken."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.forecasting.model_file import ModelCard
from dynosim.forecasting.model_inputs import ModelInputs, model_inputs
from dynosim.forecasting.surroundings import surroundings
from dynosim.training.corpus import Corpus

_ROBOT_WEIGHT = 0.2
_LARGEST_SCENE = 200
_WITH_WALLS, _WITH_FLOW = 0.9, 0.4  # the shares of scenes in which they are shown: a robot may know of neither
_JITTER = 0.04  # metres, at the most


@dataclass(frozen=True, slots=True)
class Batch:
    inputs: ModelInputs
    future: Floats  # (N, H, 2), from the estimated position; 0 where unknown
    weights: Floats  # (N, H)

    @property
    def scored(self) -> np.ndarray:
        """People whose whole future is known."""
        return np.asarray(self.weights[:, -1] == 1)


def draw_batch(
    corpora: Sequence[Corpus],
    split: str,
    card: ModelCard,
    size: int,
    noisy_share: float,
    rng: np.random.Generator,
) -> Batch:
    """About `size` people. Sources are drawn by the root of their size, so that small real ones are heard."""
    shares = np.array([math.sqrt(corpus.samples + 1) * bool(len(corpus.scenes[split])) for corpus in corpora])
    paths, robots, sizes, places = [], [], [], []
    for corpus, portions in zip(corpora, rng.multinomial(8, shares / shares.sum()), strict=True):
        scenes, episodes, people = [], [], 0
        while people < portions * size / 8:
            scene = corpus.scenes[split][rng.integers(len(corpus.scenes[split]))]
            scenes.append(corpus.rows(scene)[:_LARGEST_SCENE])
            episodes.append(int(corpus.episodes[scene]))
            people += len(scenes[-1])
        if scenes:
            rows, counts = np.concatenate(scenes), [len(scene) for scene in scenes]
            stretch = np.ones((len(scenes), 2))
            if split == "train":
                stretch[:, 1] = rng.choice([-1.0, 1.0], len(scenes))
                if not corpus.is_simulated:  # recordings are few, and people elsewhere walk faster or slower
                    stretch *= np.exp(rng.normal(0.05, 0.25, (len(scenes), 1)))
            paths.append(corpus.paths(rows, card.history, card.horizon) * stretch.repeat(counts, axis=0)[:, None])
            if split == "train" and not corpus.is_simulated:  # some recordings are far smoother than others
                jitter = (_JITTER * rng.uniform(-1, 1, len(scenes)).clip(0)).repeat(counts)[:, None, None]
                paths[-1][:, : card.history] += jitter * rng.standard_normal((len(rows), card.history, 2))
            for episode, mirror in zip(episodes, np.sign(stretch[:, 1]).tolist(), strict=True):
                walls = corpus.walls.get(episode) if rng.random() < _WITH_WALLS else None
                places.append((walls, corpus.flow if rng.random() < _WITH_FLOW else None, mirror))
            robots.append(corpus.is_robot[rows])
            sizes += counts
    truth, is_robot = np.concatenate(paths), np.concatenate(robots)
    past = truth[:, : card.history].copy()
    traits = np.zeros((len(past), 3))
    traits[:, 0] = is_robot
    noisy = (rng.random(len(sizes)) < noisy_share).repeat(sizes) & ~is_robot
    _degrade(past, traits, noisy, card.dt, rng)

    future = truth[:, card.history :] - past[:, -1:]
    weights = ~np.isnan(future[..., 0]) * np.where(is_robot, _ROBOT_WEIGHT, 1.0)[:, None]
    starts = np.cumsum([0, *sizes[:-1]])
    around = [
        surroundings(scene * [1, mirror], card.dt, walls, flow, mirror)
        for scene, (walls, flow, mirror) in zip(np.split(past, starts[1:]), places, strict=True)
    ]
    return Batch(model_inputs(past, traits, card.dt, starts, np.concatenate(around)), np.nan_to_num(future), weights)


def _degrade(past: Floats, traits: Floats, noisy: np.ndarray, dt: float, rng: np.random.Generator) -> None:
    count, steps = past.shape[:2]
    born = np.where(rng.random(count) < 0.15, rng.integers(0, steps - 1 + noisy), 0)
    past[np.arange(steps) < born[:, None]] = np.nan
    first = np.isnan(past[..., 0]).sum(axis=1)
    # The error along the line of sight is small; across it, it grows with range.
    sigmas = np.column_stack([rng.uniform(0.03, 0.07, count), 0.02 * rng.uniform(0.5, 3.1, count) ** 2])
    gap_starts = np.where(rng.random(count) < 0.1, rng.integers(0, steps, count), steps)[:, None]
    seen = (np.arange(steps) < gap_starts) | (
        np.arange(steps) >= gap_starts + rng.integers(1, steps // 2 + 1, (count, 1))
    )
    angles, wander = np.asarray(math.pi * rng.random(count)), np.exp(rng.normal(-0.9, 0.4, size=count))
    smooth = np.asarray(rng.random(size=count) < 0.8)  # the others are too far away to be in the graph
    errors = rng.standard_normal(past.shape) * sigmas[:, None]
    for_each = np.flatnonzero(noisy)
    _track(past, traits, for_each, first, errors, sigmas, seen, angles, wander, smooth, dt)
    # As at run time, someone with one position is given a velocity: here, none.
    lone = np.isnan(past[:, -2, 0])
    past[lone, -2] = past[lone, -1]
    traits[lone & ~noisy, 2] = 1.0


@compiled
def _track(
    past: Floats,
    traits: Floats,
    people: np.ndarray,
    first: np.ndarray,
    errors: Floats,
    sigmas: Floats,
    seen: np.ndarray,
    angles: Floats,
    wander: Floats,
    smooth: np.ndarray,
    dt: float,
) -> None:
    """Replace positions with a constant-velocity filter's or smoother's estimates, axis by axis."""
    for person in people:
        cos, sin, start = math.cos(angles[person]), math.sin(angles[person]), first[person]
        x, y = past[person, start:, 0], past[person, start:, 1]
        along, across = (
            cos * x + sin * y + errors[person, start:, 0],
            cos * y - sin * x + errors[person, start:, 1],
        )
        process = float(wander[person]) ** 2 * dt
        position, velocity = _estimate(along, seen[person, start:], sigmas[person, 0] ** 2, process, dt, smooth[person])
        other_position, other_velocity = _estimate(
            across, seen[person, start:], sigmas[person, 1] ** 2, process, dt, smooth[person]
        )
        x[:], y[:] = cos * along - sin * across, sin * along + cos * across
        traits[person, 1] = min(math.sqrt((position + other_position) / 2), 1.0)
        traits[person, 2] = min(math.sqrt((velocity + other_velocity) / 2), 1.5)


@compiled
def _estimate(
    values: Floats, seen: np.ndarray, noise: float, process: float, dt: float, smooth: bool
) -> tuple[float, float]:
    """A Kalman filter, then a Rauch-Tung-Striebel pass, in place. Returns the last variances."""
    states = np.empty((len(values), 5))
    p, v, pp, pv, vv = values[0], 0.0, noise, 0.0, 1.0
    for step in range(len(values)):
        if step:
            vv += process
            p, pp, pv = p + dt * v, pp + 2 * dt * pv + dt * dt * vv, pv + dt * vv
        if step and seen[step]:
            surprise, total = values[step] - p, pp + noise
            p, v = p + pp / total * surprise, v + pv / total * surprise
            pp, pv, vv = pp - pp * pp / total, pv - pp * pv / total, vv - pv * pv / total
        states[step] = p, v, pp, pv, vv
        values[step] = p
    for step in range(len(values) - 2 if smooth else -1, -1, -1):
        # Velocity is the difference of positions, so going back needs only the earlier velocity.
        p0, v0, pp0, pv0, vv0 = states[step]
        p -= dt * v
        shared = vv0 - pv0 * pv0 / pp0
        expected = v0 + pv0 / pp0 * (p - p0)
        v = expected + shared / (shared + process) * (v - expected)
        values[step] = p
    return pp, vv
