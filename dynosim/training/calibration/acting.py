"""Acting a clip again: each walker gets their true start, first velocity and mean pace, and a goal past their end."""

from collections.abc import Iterable

import numpy as np

from dynosim.agents.bodies import BODY, NO_GROUP, CrowdContext
from dynosim.agents.models.registry import crowd_model_class
from dynosim.agents.settings import CrowdSettings
from dynosim.core import seeds
from dynosim.core.arrays import Floats, Records, compiled
from dynosim.core.geometry import length
from dynosim.core.plugins import create
from dynosim.training.calibration.clips import DT, STRIDE, Clip
from dynosim.training.calibration.habits import groups_in
from dynosim.training.calibration.measures import Samples, measure, pooled
from dynosim.world.world import World

_BEYOND = 3.0  # m past their true end, so that nobody slows down for their goal
_SUBSTEPS = 10


class Reenactment:
    """The walkers are `acted` by a model. Those who stand, wander or are seen briefly keep to their recorded paths.

    So do those who leave a crowd's far edge during the clip, since what held them up is out of view. Whoever the crowd
    held up is given `free_speed`, if there is one: slowing them down is then the model's work.
    """

    def __init__(self, clip: Clip, world: World, free_speed: float | None = None) -> None:
        self.clip, self._world = clip, world
        starts, ends = clip.at(clip.first), clip.at(clip.last)
        in_reach = np.array([world.line_is_clear(start, end) for start, end in zip(starts, ends, strict=True)])
        self.acted = clip.walks & in_reach & ~(clip.crowded & (clip.last < len(clip.paths) - 1))
        self.bodies = bodies = np.zeros(len(starts), BODY)
        bodies["id"], bodies["position"] = 1 + np.arange(len(starts)), starts
        bodies["velocity"] = (clip.at(clip.first + STRIDE) - starts) / (STRIDE * DT)
        bodies["heading"] = np.arctan2(*bodies["velocity"].T[::-1])
        bodies["speed"] = np.where(clip.crowded, np.maximum(clip.paces, free_speed or 0.0), clip.paces)
        trips = ends - starts
        bodies["goal"] = ends + _BEYOND * trips / np.maximum(np.linalg.norm(trips, axis=1, keepdims=True), 1e-9)
        bodies["group"] = np.where(self.acted, groups_in(clip), NO_GROUP)
        changes = np.flatnonzero((clip.present[1:] != clip.present[:-1]).any(axis=1)) + 1
        self._spans = list(zip([0, *changes.tolist()], [*changes.tolist(), len(clip.paths)], strict=True))
        self._steps = np.nan_to_num(np.diff(clip.paths, axis=0, append=clip.paths[-1:])) / DT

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
                _direct(bodies, rows, self.acted, paths[tick], self._steps[tick])
                model.advance(bodies, None)
            everyone[rows] = bodies
        return paths


class Trial:
    """Some clips, and the real people's measures in them, for models to be held against."""

    def __init__(self, scenes: Iterable[Reenactment]) -> None:
        self.scenes = [scene for scene in scenes if scene.acted.any()]
        self.real = pooled(measure(scene.clip.paths, scene.clip.paths, scene.acted) for scene in self.scenes)

    def simulated(self, settings: CrowdSettings, seed: int = 0) -> Samples:
        return pooled(measure(scene.run(settings, seed), scene.clip.paths, scene.acted) for scene in self.scenes)


@compiled
def _direct(bodies: Records, rows: Records, acted: Records, positions: Floats, velocities: Floats) -> None:
    """Note where the acted are, and point them at their goals; put the others where they were recorded."""
    for index in range(len(bodies)):
        body, row = bodies[index], rows[index]
        distance = length(body.goal[0] - body.position[0], body.goal[1] - body.position[1])
        for axis in range(2):
            if acted[row]:
                positions[row, axis] = body.position[axis]
                body.desired[axis] = body.speed * (body.goal[axis] - body.position[axis]) / max(distance, 0.5)
            else:
                body.position[axis] = positions[row, axis]
                body.velocity[axis] = body.desired[axis] = velocities[row, axis]
