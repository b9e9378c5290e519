"""Fit the calibrated crowd to a user's recordings, and compare it and the other models with them."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from dynosim.agents.models.calibrated.settings import PERSON_DEFAULTS, CalibratedSettings
from dynosim.agents.settings import CrowdSettings
from dynosim.core import seeds
from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError, warn
from dynosim.formats.tables.table import COLUMNS_ADVICE, Hints
from dynosim.formats.tracks.trajectories import read_agents
from dynosim.training.calibration.clips import (
    Clip,
    companion_spacing,
    cut_clips,
    free_speeds,
    infer_walls,
    passing_side,
)
from dynosim.training.calibration.measures import Samples, mismatch
from dynosim.training.calibration.replay import ClipReplay, ReplaySet
from dynosim.world.world import World

_MAX_CLIPS = 60  # drawn from all recordings together, which bounds the time to prepare them
_MAX_COST = 100_000  # of `Clip.cost` per evaluation: under a tenth of a second, however large the recording
_MAX_SPEED = 6.0  # m/s: a higher median suggests a wrong frame rate or unit
_DENSE_FRACTION = 0.4  # of walkers slowed by a crowd, above which the crowd settings are fitted
_MIN_WALKERS = 30  # with fewer, there is a warning of overfitting
_POPULATION = 16  # candidates in a round of the search
_FIRST_SIGMA = 0.3  # of the logarithm of each setting, in the first round
_LAST_SIGMA = 0.06  # and in the last
_REGULARISATION = 0.1  # the loss for changing a setting by a factor of e

# The settings that are fitted, and the bounds within which people still walk, queue and pass doors sensibly.
_BOUNDS = {
    "tau": (0.3, 0.6),
    "avoidance": (0.5, 6.0),
    "horizon": (0.7, 10.0),
    "passing_gap": (0.1, 1.0),
    "braking": (0.05, 1.0),
    "repulsion": (0.1, 2.0),
    "personal_space": (0.1, 1.0),
    "rear_view": (0.03, 0.7),
    "time_gap": (0.25, 2.0),
    "following": (0.1, 0.95),
    "free_flow": (1.0, 10.0),
    "jam_density": (1.8, 6.0),
    "shuffle": (0.1, 0.5),
    "oncoming_weight": (0.2, 1.5),
    "door_caution": (0.1, 4.0),
    "wall_gap": (0.1, 0.8),
}
_CROWD_KEYS = {"tau", "time_gap", "following", "free_flow", "jam_density", "shuffle", "oncoming_weight", "door_caution"}
_WALL_KEYS = {"wall_gap", "door_caution"}

Values = dict[str, float]


@dataclass(frozen=True, slots=True)
class Calibration:
    crowd: dict[str, Any]  # the `crowd` block of a scenario
    count: int  # people in view at a time
    unfitted: list[str]  # settings that cannot be identified from the recordings
    fitted_walkers: int
    is_held_out: bool  # whether `samples` are of clips that the fit did not see
    samples: dict[str, Samples]  # "real", and then each model

    def as_yaml(self, sources: Sequence[Path]) -> str:
        names = ", ".join(json.dumps(path.name) for path in sources)
        block = yaml.safe_dump({"crowd": self.crowd}, sort_keys=False, default_flow_style=False)
        if speed := self.crowd.get("speed"):
            block = block.replace(f"speed:\n  - {speed[0]}\n  - {speed[1]}", f"speed: {speed}")
        return (
            f"# Fitted by `dynosim calibrate` to {self.fitted_walkers} walkers of {names}.\n{block}"
            "  # As many as were in view, so that this file runs as it is. In a scenario, put your own people here.\n"
            f"  count: {self.count}\n"
        )


def calibrate(
    paths: Sequence[Path],
    hints: Hints,
    world: World,
    rounds: int,
    seed: int,
    progress: Callable[[Sequence[float]], Iterable[float]] = iter,
) -> Calibration:
    """Every third clip is left out of the fit, for the comparison."""
    clips = _read_clips(paths, hints, seed)
    fitted, held_out = [clip for index, clip in enumerate(clips) if index % 3 != 2], clips[2::3]
    speed, measured = free_speeds(fitted), _measure_settings(fitted)
    free_speed = sum(speed or PERSON_DEFAULTS["speed"]) / 2
    has_plan = not world.is_open
    is_dense = np.concatenate([clip.crowded[clip.walks] for clip in fitted]).mean() > _DENSE_FRACTION
    if is_dense and not has_plan:
        warn("this crowd is dense, so walls were put around where it walked; give the real ones with --map")
        world = infer_walls(clips)
    clip_set = _replay_set(fitted, world, free_speed, paths)
    names = _identifiable_keys(clip_set) - (set() if is_dense else _CROWD_KEYS) - (set() if has_plan else _WALL_KEYS)

    def loss(values: Values, number: int) -> float:
        settings = CrowdSettings(**crowd_keys(values, **measured))
        return mismatch(clip_set.simulate(settings, seed + number), clip_set.real)

    start = {name: value for name, value in defaults().items() if name in names}
    best = search(loss, start, progress(np.linspace(0, 1, rounds).tolist()), seeds.stream(seed, "search"))
    best = min(start, best, key=lambda values: sum(loss(values, rounds + repeat) for repeat in range(3)))
    crowd = {"model": "calibrated"} | ({"speed": list(speed)} if speed else {}) | crowd_keys(best, **measured)
    known = {*crowd, *crowd["calibrated"]}
    unfitted = [name for name in ("speed", "side", "group_gap", *defaults()) if name not in known]
    test = _replay_set(held_out, world, free_speed, paths) if held_out else clip_set
    count = max(round(float(np.mean([clip.present.sum(axis=1).mean() for clip in clips]))), 1)
    return Calibration(crowd, count, unfitted, len(clip_set.real["ade"]), bool(held_out), _compare(test, crowd, seed))


def _read_clips(paths: Sequence[Path], hints: Hints, seed: int) -> list[Clip]:
    rng, clips = seeds.stream(seed, "clips"), []
    for path in paths:
        found = cut_clips(read_agents(path, hints)[0], math.ceil(_MAX_CLIPS / len(paths)), rng)
        if not found:
            raise InputError(
                f"{path}: nobody walks in one direction for 2 s, so there is nothing to fit; "
                f"use longer tracks, or check --frame-rate, or {COLUMNS_ADVICE}"
            )
        if (speed := np.median(np.concatenate([clip.mean_speeds[clip.walks] for clip in found]))) > _MAX_SPEED:
            raise InputError(f"{path}: its people move at {speed:.3g} m/s; check --frame-rate, or {COLUMNS_ADVICE}")
        clips += found
    return [clips[index] for index in rng.permutation(len(clips))]


def _measure_settings(clips: Sequence[Clip]) -> dict[str, Any]:
    side, spacing = passing_side(clips), companion_spacing(clips)
    gap = None if spacing is None else round(max(spacing - sum(PERSON_DEFAULTS["radius"]), 0.05), 2)
    return {key: value for key, value in {"side": side, "group_gap": gap}.items() if value is not None}


def _replay_set(clips: Sequence[Clip], world: World, free_speed: float, paths: Sequence[Path]) -> ReplaySet:
    count = max(int(np.searchsorted(np.cumsum([clip.cost for clip in clips]), _MAX_COST)), 1)
    replays = [ClipReplay(clip, world, free_speed) for clip in clips[:count]]
    if not any(replay.is_simulated.any() for replay in replays):
        raise InputError(f"{paths[0]}: everybody walks through a wall of --map; give both the same origin and units")
    return ReplaySet(replays)


def _identifiable_keys(clip_set: ReplaySet) -> set[str]:
    """The settings to search: none if people hardly meet, since the result would then be arbitrary."""
    if (walkers := len(clip_set.real["ade"])) < _MIN_WALKERS:
        warn(f"only {walkers} walkers were fitted to, so the fit may not suit other people; add more recordings")
    return set(defaults()) if (clip_set.real["closest_pass"] < 1.5).sum() >= 4 else set()


def _compare(clip_set: ReplaySet, crowd: dict[str, Any], seed: int) -> dict[str, Samples]:
    samples = {"real": clip_set.real, "fitted": clip_set.simulate(CrowdSettings(**crowd), seed)}
    for model in ("calibrated", "hsfm", "orca"):
        try:
            samples[model] = clip_set.simulate(CrowdSettings(model=model), seed)
        except InputError as error:  # ORCA's library does not exist for every machine
            warn(f"{model} is left out of the comparison: {error}")
    return samples


def defaults() -> Values:
    shipped = CalibratedSettings().model_dump() | {"tau": PERSON_DEFAULTS["tau"][0]}
    return {name: shipped[name] for name in _BOUNDS}


def crowd_keys(values: Mapping[str, float], **more: Any) -> dict[str, Any]:
    """The keys of a scenario's `crowd` for these values, and `more` keys of `crowd.calibrated`."""
    block = {name: value for name, value in values.items() if name != "tau"}
    return {"model": "calibrated"} | ({"tau": values["tau"]} if "tau" in values else {}) | {"calibrated": more | block}


def search(
    loss: Callable[[Values, int], float],
    start: Mapping[str, float],
    rounds: Iterable[float],
    rng: np.random.Generator,
    bounds: Mapping[str, tuple[float, float]] = _BOUNDS,
) -> Values:
    """An evolution strategy with mirrored sampling, in log space. `rounds` runs from 0 to 1, and narrows the search.

    Crowds are chaotic, so one candidate's loss is noisy: each round moves to a weighted mean of its better half.
    `loss` also gets the round's number, to use as a seed. Only the settings in `start` are searched.
    """
    if not start:
        return {}
    origin = centre = np.log(list(start.values()))
    low, high = np.log([bounds[name] for name in start]).T
    weights = np.log(_POPULATION / 2 + 0.5) - np.log(np.arange(1, _POPULATION // 2 + 1))
    for number, fraction in enumerate(rounds):
        sigma = _FIRST_SIGMA * (_LAST_SIGMA / _FIRST_SIGMA) ** fraction
        steps = sigma * rng.standard_normal((_POPULATION // 2, len(low)))
        candidates = np.clip(centre + np.concatenate([steps, -steps]), low, high)
        losses = [loss(_values(start, x), number) + _REGULARISATION * ((x - origin) ** 2).sum() for x in candidates]
        centre = np.average(candidates[np.argsort(losses, kind="stable")[: len(weights)]], axis=0, weights=weights)
    return _values(start, centre)


def _values(names: Iterable[str], logarithms: Floats) -> Values:
    return {name: float(f"{value:.3g}") for name, value in zip(names, np.exp(logarithms), strict=True)}
