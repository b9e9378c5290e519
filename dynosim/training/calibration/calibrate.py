"""Fit the calibrated crowd to a user's recordings, and hold it and the other models against them."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from dynosim.agents.models.calibrated.settings import PERSON_DEFAULTS
from dynosim.agents.settings import CrowdSettings
from dynosim.core import seeds
from dynosim.core.errors import InputError, warn
from dynosim.formats.tables.hints import SAY_COLUMNS, Hints
from dynosim.formats.tracks.trajectories import read_agents
from dynosim.training.calibration.acting import Reenactment, Trial
from dynosim.training.calibration.clips import Clip, cut_clips
from dynosim.training.calibration.habits import companion_spacing, free_speeds, side_kept, trodden_floor
from dynosim.training.calibration.measures import Samples, mismatch
from dynosim.training.calibration.search import Values, crowd_of, defaults, search
from dynosim.world.world import World

_MOST_CLIPS = 60
_MOST_WORK = 100_000  # of `Clip.work`, in each trial: under a tenth of a second, however large the recording
_FASTEST = 6.0  # m/s
_DENSE = 0.4  # the share of walkers held up by a crowd
_FEW = 30  # walkers
_OF_CROWDS = ("tau", "time_gap", "following", "free_flow", "jam_density", "shuffle", "oncoming_weight", "door_caution")
_OF_WALLS = ("wall_gap", "door_caution")


@dataclass(frozen=True, slots=True)
class Calibration:
    crowd: dict[str, Any]  # the `crowd` block of a scenario
    count: int  # people in view at a time
    unfitted: list[str]  # settings that the recordings say nothing about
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
    speed, habits = free_speeds(fitted), _habits(fitted)
    free_speed = sum(speed or PERSON_DEFAULTS["speed"]) / 2
    has_plan = not world.is_open
    is_dense = np.concatenate([clip.crowded[clip.walks] for clip in fitted]).mean() > _DENSE
    if is_dense and not has_plan:
        warn("this crowd is dense, so walls were put around where it walked; give the real ones with --map")
        world = trodden_floor(clips)
    trial = _trial(fitted, world, free_speed, paths)
    names = _identifiable(trial) - set(() if is_dense else _OF_CROWDS) - set(() if has_plan else _OF_WALLS)

    def loss(values: Values, number: int) -> float:
        settings = CrowdSettings(**crowd_of(values, **habits))
        return mismatch(trial.simulated(settings, seed + number), trial.real)

    start = {name: value for name, value in defaults().items() if name in names}
    best = search(loss, start, progress(np.linspace(0, 1, rounds).tolist()), seeds.stream(seed, "search"))
    best = min(start, best, key=lambda values: sum(loss(values, rounds + again) for again in range(3)))
    crowd = {"model": "calibrated"} | ({"speed": list(speed)} if speed else {}) | crowd_of(best, **habits)
    known = {*crowd, *crowd["calibrated"]}
    unfitted = [name for name in ("speed", "side", "group_gap", *defaults()) if name not in known]
    test = _trial(held_out, world, free_speed, paths) if held_out else trial
    count = max(round(float(np.mean([clip.present.sum(axis=1).mean() for clip in clips]))), 1)
    return Calibration(crowd, count, unfitted, len(trial.real["ade"]), bool(held_out), _compare(test, crowd, seed))


def _read_clips(paths: Sequence[Path], hints: Hints, seed: int) -> list[Clip]:
    rng, clips = seeds.stream(seed, "clips"), []
    for path in paths:
        found = cut_clips(read_agents(path, hints)[0], -(-_MOST_CLIPS // len(paths)), rng)
        if not found:
            raise InputError(
                f"{path}: nobody walks in one direction for 2 s, so there is nothing to fit; "
                f"use longer tracks, or check --frame-rate, or {SAY_COLUMNS}"
            )
        if (pace := np.median(np.concatenate([clip.paces[clip.walks] for clip in found]))) > _FASTEST:
            raise InputError(f"{path}: its people move at {pace:.3g} m/s; check --frame-rate, or {SAY_COLUMNS}")
        clips += found
    return [clips[index] for index in rng.permutation(len(clips))]


def _habits(clips: Sequence[Clip]) -> dict[str, Any]:
    side, spacing = side_kept(clips), companion_spacing(clips)
    gap = None if spacing is None else round(max(spacing - sum(PERSON_DEFAULTS["radius"]), 0.05), 2)
    return {key: value for key, value in {"side": side, "group_gap": gap}.items() if value is not None}


def _trial(clips: Sequence[Clip], world: World, free_speed: float, paths: Sequence[Path]) -> Trial:
    affordable = max(int(np.searchsorted(np.cumsum([clip.work for clip in clips]), _MOST_WORK)), 1)
    scenes = [Reenactment(clip, world, free_speed) for clip in clips[:affordable]]
    if not any(scene.acted.any() for scene in scenes):
        raise InputError(f"{paths[0]}: everybody walks through a wall of --map; give both the same origin and units")
    return Trial(scenes)


def _identifiable(trial: Trial) -> set[str]:
    """A search would leave settings that the recording says nothing about anywhere: all, if nobody meets anybody."""
    if (walkers := len(trial.real["ade"])) < _FEW:
        warn(f"only {walkers} walkers were fitted to, so the fit may follow their quirks; add more recordings")
    return set(defaults()) if (trial.real["closest_pass"] < 1.5).sum() >= 4 else set()


def _compare(trial: Trial, crowd: dict[str, Any], seed: int) -> dict[str, Samples]:
    samples = {"real": trial.real, "fitted": trial.simulated(CrowdSettings(**crowd), seed)}
    for model in ("calibrated", "hsfm", "orca"):
        try:
            samples[model] = trial.simulated(CrowdSettings(model=model), seed)
        except InputError as error:  # ORCA's library does not exist for every machine
            warn(f"{model} is left out of the comparison: {error}")
    return samples
