"""Simulating a clip: each walker gets their recorded start, first velocity and mean speed, and a goal past the end."""

from collections.abc import Iterable

import numpy as np

from dynosim.agents.bodies import BODY, NO_GROUP, CrowdContext
from dynosim.agents.models.registry import crowd_model_class
from dynosim.agents.settings import CrowdSettings
from dynosim.core import seeds
from dynosim.core.arrays import Bools, Floats, Ints, Records, compiled
from dynosim.core.geometry import length
from dynosim.core.plugins import create
from dynosim.training.calibration.clips import DT, STRIDE, Clip, find_groups
from dynosim.training.calibration.measures import Samples, measure, pool_samples
from dynosim.world.world import World

_GOAL_OVERSHOOT = 3.0  # metres past the recorded end, so that nobody slows down for their goal
_SUBSTEPS = 10  # physics steps in a tick


class ClipReplay:
    """A crowd model moves the `is_simulated` walkers. Those who stand, wander or are seen briefly follow the recording.

    So do those who leave a crowd's far edge during the clip, since the people who slowed them are out of view. People
    in a crowd get `free_speed`, if given, so that the model has to slow them down.
    """

    def __init__(self, clip: Clip, world: World, free_speed: float | None = None) -> None:
        self.clip, self._world = clip, world
        starts, ends = clip.at(clip.first), clip.at(clip.last)
        is_clear = np.array([world.line_is_clear(start, end) for start, end in zip(starts, ends, strict=True)])
        self.is_simulated = clip.walks & is_clear & ~(clip.crowded & (clip.last < len(clip.paths) - 1))
        self.bodies = bodies = np.zeros(len(starts), BODY)
        bodies["id"], bodies["position"] = 1 + np.arange(len(starts)), starts
        bodies["velocity"] = (clip.at(clip.first + STRIDE) - starts) / (STRIDE * DT)
        bodies["heading"] = np.arctan2(*bodies["velocity"].T[::-1])
        bodies["speed"] = np.where(clip.crowded, np.maximum(clip.mean_speeds, free_speed or 0.0), clip.mean_speeds)
        trips = ends - starts
        bodies["goal"] = ends + _GOAL_OVERSHOOT * trips / np.maximum(np.linalg.norm(trips, axis=1, keepdims=True), 1e-9)
        bodies["group"] = np.where(self.is_simulated, find_groups(clip), NO_GROUP)
        changes = np.flatnonzero((clip.present[1:] != clip.present[:-1]).any(axis=1)) + 1
        self._spans = list(zip([0, *changes.tolist()], [*changes.tolist(), len(clip.paths)], strict=True))
        self._velocities = np.nan_to_num(np.diff(clip.paths, axis=0, append=clip.paths[-1:])) / DT

    def run(self, settings: CrowdSettings, seed: int = 0) -> Floats:
        """The simulated paths, in the shape of the clip's."""
        context = CrowdContext(settings, self._world, DT, _SUBSTEPS, seeds.stream(seed, "crowd"))
        model = create(crowd_model_class(settings.model), context, settings.custom, "crowd")
        everyone, paths = self.bodies.copy(), self.clip.paths.copy()
        everyone["radius"], everyone["tau"] = sum(settings.radius) / 2, sum(settings.tau) / 2
        for begin, end in self._spans:
            rows = np.flatnonzero(self.clip.present[begin])
            bodies = everyone[rows]
            for tick in range(begin, end if len(rows) else begin):
                _sync_bodies(bodies, rows, self.is_simulated, paths[tick], self._velocities[tick])
                model.advance(bodies, None)
            everyone[rows] = bodies
        return paths

    def measure(self, paths: Floats) -> Samples:
        return measure(paths, self.clip.paths, self.is_simulated)


class ReplaySet:
    """Several clips with the real people's measures, against which crowd models are compared."""

    def __init__(self, replays: Iterable[ClipReplay]) -> None:
        self.replays = [replay for replay in replays if replay.is_simulated.any()]
        self.real = pool_samples(replay.measure(replay.clip.paths) for replay in self.replays)

    def simulate(self, settings: CrowdSettings, seed: int = 0) -> Samples:
        return pool_samples(replay.measure(replay.run(settings, seed)) for replay in self.replays)


@compiled
def _sync_bodies(bodies: Records, rows: Ints, is_simulated: Bools, positions: Floats, velocities: Floats) -> None:
    """Record simulated people's positions and direct them to their goals; put the others at their recorded states."""
    for index in range(len(bodies)):
        body, row = bodies[index], rows[index]
        distance = length(body.goal[0] - body.position[0], body.goal[1] - body.position[1])
        for axis in range(2):
            if is_simulated[row]:
                positions[row, axis] = body.position[axis]
                body.desired[axis] = body.speed * (body.goal[axis] - body.position[axis]) / max(distance, 0.5)
            else:
                body.position[axis] = positions[row, axis]
                body.velocity[axis] = body.desired[axis] = velocities[row, axis]
