"""Trajectory files and datasets, split for training and validation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints, compiled
from dynosim.core.errors import InputError
from dynosim.core.records import Trajectories
from dynosim.flow.flow_map import FlowMap
from dynosim.flow.lookup import Lookup
from dynosim.forecasting.forecaster import KEPT_HISTORY
from dynosim.forecasting.model_inputs import model_history, surroundings
from dynosim.formats.tables.table import Hints
from dynosim.formats.tracks import datasets
from dynosim.formats.tracks.scenes import SceneTable
from dynosim.formats.tracks.trajectories import read_agents, track_bounds
from dynosim.sim.assets import world_for
from dynosim.sim.objects import WorldObjects
from dynosim.sim.scenarios.loading import load_scenario, with_layout
from dynosim.training.tracker_output import TrackerOutput, read_tracker_output
from dynosim.world.walls import Walls

_VALIDATION_SHARE = 0.12  # of the episodes or time steps; more gives steadier validation, and less to train on
_MIN_EPISODES_TO_SPLIT = 8  # with fewer, one episode is well over that share, so the split is by time
_MIN_EPISODES_FOR_FLOW = 20  # with fewer, the flow map would leak each person's own future
_MAX_FLOW_SAMPLES = 30_000  # bounds the time to fit the flow map


@dataclass(frozen=True, slots=True)
class Source:
    """One file or dataset."""

    path: Path
    people: Trajectories
    robots: Trajectories | None  # only those that people could see
    splits: dict[str, list[int]] | None  # episode numbers by split, for a generated dataset
    walls: dict[int, Walls] = field(default_factory=dict)  # of each episode, where they are known
    flow: Lookup | None = None
    tracker_output: TrackerOutput | None = None


def read_source(path: Path, hints: Hints) -> Source:
    manifest = datasets.read_manifest(path) if datasets.is_dataset(path) else None
    people, robots = read_agents(path, hints)
    if manifest is None:
        return Source(path, people, robots, None)
    robots = robots if (manifest["scenario"]["robot"] or {}).get("visible") else None
    maps = _episode_walls(manifest), _fit_flow(manifest, people)
    return Source(path, people, robots, manifest["splits"], *maps, read_tracker_output(path, manifest))


def _episode_walls(manifest: dict[str, Any]) -> dict[int, Walls]:
    """Each episode's building with its furniture, as at the start."""
    world = manifest["scenario"]["world"]
    walls = [*world.get("walls", []), *manifest.get("map_outline", [])]
    scenario = load_scenario({"world": world | {"map": None, "walls": walls}})
    by_episode: dict[int, Walls] = {}
    is_fixed = scenario.world.layout is None and not scenario.world.objects
    for episode, seed in enumerate(manifest["seeds"]):
        if is_fixed and episode:
            by_episode[episode] = by_episode[0]
        else:
            settings = with_layout(scenario, seed).world
            by_episode[episode] = WorldObjects(settings, world_for(settings), seed).world.walls
    return by_episode


def _fit_flow(manifest: dict[str, Any], people: Trajectories) -> Lookup | None:
    """The flow of the training episodes, if they share one building."""
    if manifest["scenario"]["world"].get("layout") or len(manifest["splits"]["train"]) < _MIN_EPISODES_FOR_FLOW:
        return None
    rows, flow = np.flatnonzero(np.isin(people.episodes, manifest["splits"]["train"])), FlowMap()
    rows = rows[:: len(rows) // _MAX_FLOW_SAMPLES + 1]
    flow.fit(people.positions[rows], people.velocities[rows])
    return flow.lookup()


class Corpus(SceneTable):
    """A source's scenes at the model's time step."""

    def __init__(self, source: Source, dt: float, history: int, horizon: int) -> None:
        super().__init__(source.people, source.robots, dt)
        self.is_simulated, self.walls, self.flow = source.splits is not None, source.walls, source.flow
        scenes = self.scenes_with(1, horizon)
        if not len(scenes):
            raise InputError(
                f"{source.path}: too short to train on: no track lasts {(horizon + 1) * dt:g} s; "
                "use longer tracks, or a shorter --horizon"
            )
        train, validation, part = _split(self.episodes[scenes], self.steps[scenes], source.splits, horizon)
        self.validated_on = f"{part} of {source.path}" if validation.any() else None
        self.scenes = {"train": scenes[train], "validation": scenes[validation]}
        self.samples = int(self.sizes[self.scenes["train"]].sum())
        self.tracked: TrackedScenes | None = None
        if source.tracker_output is not None and dt * (history - 1) < KEPT_HISTORY + 1e-6:
            times = dt * np.arange(1 - history, horizon + 1)
            spans = {split: self.episodes[chosen] for split, chosen in self.scenes.items()}
            self.tracked = TrackedScenes(source, times, spans)


class TrackedScenes:
    """The ticks of a dataset's tracker, with the true future of each track's person."""

    def __init__(self, source: Source, times: Floats, episodes: dict[str, Ints]) -> None:
        """`times` are the model's steps, with the present at 0. `episodes` are those of each split."""
        assert source.tracker_output is not None
        self.output = output = source.tracker_output
        self.robot_visible = source.robots is not None
        self.past = model_history(output.past, output.velocities, output.dt, times[times < 1e-9]).astype(np.float32)
        numbers, firsts = np.unique(output.episodes, return_index=True)
        self.around = np.concatenate(
            [
                surroundings(past.astype(float), times[1] - times[0], source.walls[number], source.flow)
                for number, past in zip(numbers.tolist(), np.split(self.past, firsts[1:]), strict=True)
            ]
        ).astype(np.float32)
        truth, bounds = source.people, track_bounds(source.people)
        keys = zip(truth.episodes[bounds[:-1]].tolist(), truth.ids[bounds[:-1]].tolist(), strict=True)
        track_of = {key: track for track, key in enumerate(keys)}
        labels = zip(output.episodes.tolist(), output.people.tolist(), strict=True)
        tracks = np.array([track_of.get(label, -1) for label in labels])
        self.future = _positions_at(
            truth.times, truth.positions, bounds, tracks, output.times[:, None] + times[times > 0]
        )
        self.ends = np.flatnonzero(output.is_robot)  # each scene's last row
        self.starts = np.append(0, self.ends[:-1] + 1)
        has_future = np.add.reduceat(~np.isnan(self.future[:, 0, 0]), self.starts) > 0
        in_split = {split: np.isin(output.episodes[self.starts], numbers) for split, numbers in episodes.items()}
        if (in_split["train"] & in_split["validation"]).any():  # a lone episode is split by time, so it is not used
            has_future[:] = False
        self.scenes = {split: np.flatnonzero(chosen & has_future) for split, chosen in in_split.items()}


@compiled
def _positions_at(times: Floats, positions: Floats, bounds: Ints, tracks: Ints, wanted: Floats) -> Floats:
    """(R, H, 2) positions of these `tracks` at the times `wanted` (R, H). NaN outside a track, and for track -1."""
    result = np.full((*wanted.shape, 2), np.nan, np.float32)
    for row, track in enumerate(tracks):
        if track >= 0:
            span = slice(bounds[track], bounds[track + 1])
            count = np.searchsorted(wanted[row], times[span][-1] + 1e-6)
            for axis in range(2):
                result[row, :count, axis] = np.interp(wanted[row, :count], times[span], positions[span, axis])
    return result


def check_splits(corpora: Sequence[Corpus], sources: Sequence[Source]) -> None:
    if not all(any(len(corpus.scenes[split]) for corpus in corpora) for split in ("train", "validation")):
        names = ", ".join(str(source.path) for source in sources)
        raise InputError(f"{names}: too short to set any aside for validation; add more episodes or longer recordings")


def _split(episodes: Ints, steps: Ints, splits: dict[str, list[int]] | None, horizon: int) -> tuple[Bools, Bools, str]:
    """By the dataset's own splits, or else by episode, or else by time. The text describes the validation part."""
    allowed = ~np.isin(episodes, splits["test"] if splits else [])
    if splits and (validation := np.isin(episodes, splits["validation"])).any():
        return allowed & ~validation, validation, f"the validation split ({_count_episodes(episodes[validation])})"
    numbers = np.unique(episodes[allowed])
    if len(numbers) >= _MIN_EPISODES_TO_SPLIT or (splits and len(numbers) > 1):
        validation = np.isin(episodes, numbers[-max(round(_VALIDATION_SHARE * len(numbers)), 1) :])
        return allowed & ~validation, validation, f"the last {_count_episodes(episodes[validation])}"
    border = np.quantile(steps, 1 - _VALIDATION_SHARE)
    part = f"the latest {_VALIDATION_SHARE:.0%} of the time steps"
    return allowed & (steps + horizon <= border), allowed & (steps >= border), part  # no future is in both


def _count_episodes(episodes: Ints) -> str:
    return f"{count} episodes" if (count := len(np.unique(episodes))) > 1 else "1 episode"
