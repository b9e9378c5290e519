"""A flow map in the loop: it grows from the robot's own tracks, and bends their forecasts."""

import math
from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Bools
from dynosim.core.records import Belief, Correction, Tracks
from dynosim.flow.bending import bend
from dynosim.flow.flow_map import FlowMap
from dynosim.flow.moving import move_cells
from dynosim.flow.settings import FlowSettings
from dynosim.world.world import World

_SAMPLES_PER_TICK = 900  # refitted; a count, not a time, so that an episode does not depend on the machine's load
_KNOWN_VELOCITY = 0.5**2  # (m/s)², over both axes; a newborn track knows less


def sure_of(people: Tracks) -> Bools:
    """The tracks that were just seen, at a known velocity."""
    return (people.unseen == 0) & (people.covariances[:, 2, 2] + people.covariances[:, 3, 3] < _KNOWN_VELOCITY)


class FlowLearner:
    def __init__(self, settings: FlowSettings, flow: FlowMap | None = None) -> None:
        if flow is None:
            flow = FlowMap.load(settings.map) if settings.map else FlowMap(**settings.model.model_dump())
        self.map = flow
        flow.cells.table["first_seen"] = np.nan  # what it arrives with is in the map's own frame
        self._settings = settings
        self._next_sample = self._next_batch = -math.inf

    def update(self, belief: Belief, world: World | None = None) -> Belief:
        """Follow a loop closure, learn from the tracks, and return the belief with its forecast bent."""
        if belief.correction is not None:
            self._follow(belief.correction)
        if self._settings.learn:
            self._learn(belief)
        if not self._settings.horizon:
            return belief
        bent = bend(belief.forecast, belief.people, self.map.lookup(), self._settings.horizon, world)
        return replace(belief, forecast=bent)

    def _follow(self, correction: Correction) -> None:
        table = self.map.cells.table
        rows = np.flatnonzero(~np.isnan(table["first_seen"]))
        move_cells(self.map, rows, *correction.apply(table["centre"][rows], table["first_seen"][rows]))

    def _learn(self, belief: Belief) -> None:
        people, now = belief.people, belief.time + 1e-9
        if now >= self._next_batch:
            self.map.begin_batch()
            self._next_batch = belief.time + self._settings.batch
        if now >= self._next_sample:
            sure = sure_of(people)
            if sure.any():
                known = len(self.map)
                self.map.add(people.positions[sure], people.velocities[sure], belief.time)
                self.map.cells.table["first_seen"][known:] = belief.time
            self._next_sample = belief.time + self._settings.sample_period
        self.map.refit(samples=_SAMPLES_PER_TICK)
