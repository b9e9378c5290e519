"""A crowd that follows a trained prior's samples: a world model for training policies."""

from dataclasses import replace

import numpy as np

from dynosim.agents.bodies import CrowdContext, CrowdModel, RobotSweep
from dynosim.core.arrays import Floats, Records
from dynosim.core.errors import InputError
from dynosim.core.records import People, RobotState, Tracks
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.forecasting.base import PriorContext
from dynosim.forecasting.forecaster import Forecaster
from dynosim.forecasting.registry import make_prior
from dynosim.world.walls import MAX_CONTACTS, contacts

_SELECTION_HORIZON = 1.5  # seconds ahead at which a sample's mean velocity is compared with the desired velocity
_VELOCITY_HORIZON = 0.3  # seconds of the chosen sample that set the velocity


class LearnedCrowd(CrowdModel):
    """A prior ignores goals and walls, so each person follows the sample closest to their desired velocity."""

    def __init__(self, context: CrowdContext) -> None:
        super().__init__(context)
        if context.settings.prior in ("none", "cvm"):
            raise InputError(
                f"crowd.prior: '{context.settings.prior}' is not trained; use gat-fm, gat-mc or a model file"
            )
        prior_context = PriorContext(context.dt, TrackerSettings(monte_carlo=True), context.rng)
        self._forecaster = Forecaster(make_prior(context.settings.prior, prior_context))
        self._times = np.array([max(_VELOCITY_HORIZON, context.dt), max(_SELECTION_HORIZON, 2 * context.dt)])
        self._tick = 0

    def advance(self, bodies: Records, robot: RobotSweep | None) -> Floats:
        self._evades = bodies["evades"]
        return super().advance(bodies, robot)

    def velocities(self, people: People, desired: Floats, robot: RobotState | None) -> Floats:
        # A prior has one robot, so it takes the others for people, and everyone heeds them.
        tracks = Tracks.exactly(people.joined(People.of_robots(self.robots[1:])))
        self._forecaster.remember(self._tick * self.context.dt, tracks, robot.pose if robot else np.zeros(3))
        self._tick += 1
        samples = self._sample(tracks, robot_visible=robot is not None)[: len(desired)]
        if robot is not None and not self.heeds_robot.all():
            unaware = self._sample(tracks, robot_visible=False)[: len(desired)]
            samples = np.where(self.heeds_robot[:, None, None, None], samples, unaware)
        velocities = (samples - people.positions[:, None, None]) / self._times[:, None]
        best = np.linalg.norm(velocities[:, :, 1] - desired[:, None], axis=2).argmin(axis=1)
        # No sample is as abrupt as an evasion.
        chosen = np.where(self._evades[:, None], desired, velocities[np.arange(len(best)), best, 0])
        return self._stop_at_walls(people, chosen)

    def _sample(self, tracks: Tracks, *, robot_visible: bool) -> Floats:
        prior = self._forecaster.prior
        prior.context = replace(prior.context, robot_visible=robot_visible)
        return prior.sample(tracks, self._forecaster.past(), self._times, self.context.settings.choices)

    def _stop_at_walls(self, people: People, velocities: Floats) -> Floats:
        """Remove the part of each velocity that would take the body into a wall in this tick."""
        dt, surfaces = self.context.dt, np.empty((MAX_CONTACTS, 3))
        for (x, y), radius, velocity in zip(people.positions, people.radii, velocities, strict=True):
            reach = radius + float(np.hypot(*velocity)) * dt
            for surface in surfaces[: contacts(self.context.world.walls, x, y, reach, surfaces)]:
                velocity -= min(velocity @ surface[:2] + max(surface[2] - radius, 0.0) / dt, 0.0) * surface[:2]
        return velocities
