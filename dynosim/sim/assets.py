"""Cached worlds and recordings. They are slow to build and never change, so episodes share them."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from dynosim.agents.replay import Recording
from dynosim.agents.settings import CrowdSettings
from dynosim.core.errors import InputError, warn
from dynosim.formats.maps import is_image, is_map, map_files, read_floor_plan, read_map
from dynosim.formats.tracks.trajectories import read_trajectories
from dynosim.sim.scenarios.loading import load_scenario
from dynosim.sim.scenarios.scenario import WorldSettings
from dynosim.world.doors import Doorways
from dynosim.world.world import World


def world_for(settings: WorldSettings) -> World:
    return _load_world(settings, tuple(map(_file_version, map_files(settings.map))) if settings.map else ())


def floor_plan_named(name: str | None) -> World:
    """The floor plan of a map file or a scenario. Without a name, an open world."""
    if name is None:
        return World()
    if Path(name).is_file() and is_map(Path(name)):
        return World(occupancy=read_map(name))
    return world_for(load_scenario(name).world)


def recording_for(settings: CrowdSettings, tracks: Path) -> Recording:
    options = settings.frame_rate, settings.columns, settings.skip_bad_rows
    return _load_recording(tracks, options, settings.episode, _file_version(tracks))


def _file_version(path: Path) -> tuple[int, int] | None:
    """A cache key that changes when the file does."""
    try:
        return path.stat().st_mtime_ns, path.stat().st_size
    except OSError:
        return None  # the file's reader reports the error


@lru_cache(maxsize=16)  # enough for a suite, whose scenarios an environment draws in any order
def _load_world(settings: WorldSettings, version: object) -> World:
    occupancy = None
    if settings.map and is_image(settings.map):
        occupancy = read_floor_plan(settings.map, settings.map_resolution, settings.map_width, settings.map_min_wall)
    elif settings.map:
        occupancy = read_map(settings.map)
    return World(settings.walls, settings.polygons, occupancy, Doorways.of(settings.doors))


@lru_cache(maxsize=4)
def _load_recording(
    path: Path, options: tuple[float | None, str | None, bool], episode: int | None, version: object
) -> Recording:
    tracks = read_trajectories(path, frame_rate=options[0], columns=options[1], skip_bad_rows=options[2])
    episodes = np.unique(tracks.episodes)
    contents = f"{path} holds episodes {episodes[0]} to {episodes[-1]}"
    if episode is None and len(episodes) > 1:
        warn(f"{contents}: replaying the first; set crowd.episode for another")
    elif episode is not None and episode not in episodes:
        raise InputError(f"crowd.episode: {contents}, but not {episode}")
    return Recording(tracks, int(episodes[0]) if episode is None else episode)
