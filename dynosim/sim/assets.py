"""Worlds and recordings: slow to build and never changed, so episodes share them."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from dynosim.agents.replay import Recording
from dynosim.agents.settings import CrowdSettings
from dynosim.core.errors import InputError, warn
from dynosim.formats.maps import is_map, map_files, read_map
from dynosim.formats.tracks.trajectories import read_trajectories
from dynosim.sim.scenarios.loading import load_scenario
from dynosim.sim.scenarios.scenario import WorldSettings
from dynosim.world.world import World


def world_for(settings: WorldSettings) -> World:
    return _world(settings, tuple(map(_stamp, map_files(settings.map))) if settings.map else ())


def floor_plan_named(name: str | None) -> World:
    """Of a map's file or of a scenario; with no name, an open world."""
    if name is None:
        return World()
    if Path(name).is_file() and is_map(Path(name)):
        return World(occupancy=read_map(name))
    return world_for(load_scenario(name).world)


def recording_for(settings: CrowdSettings, tracks: Path) -> Recording:
    hints = settings.frame_rate, settings.columns, settings.skip_bad_rows
    return _recording(tracks, hints, settings.episode, _stamp(tracks))


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        return path.stat().st_mtime_ns, path.stat().st_size
    except OSError:
        return None  # the reader will say why


@lru_cache(maxsize=4)
def _world(settings: WorldSettings, stamp: object) -> World:
    return World(settings.walls, settings.polygons, read_map(settings.map) if settings.map else None)


@lru_cache(maxsize=4)
def _recording(
    path: Path, hints: tuple[float | None, str | None, bool], episode: int | None, stamp: object
) -> Recording:
    tracks = read_trajectories(path, frame_rate=hints[0], columns=hints[1], skip_bad_rows=hints[2])
    episodes = np.unique(tracks.episodes)
    held = f"{path} holds episodes {episodes[0]} to {episodes[-1]}"
    if episode is None and len(episodes) > 1:
        warn(f"{held}: replaying the first; set crowd.episode for another")
    elif episode is not None and episode not in episodes:
        raise InputError(f"crowd.episode: {held}, but not {episode}")
    return Recording(tracks, int(episodes[0]) if episode is None else episode)
