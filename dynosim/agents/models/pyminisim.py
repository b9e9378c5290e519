"""Moves people with pyminisim's HSFM, where the user has installed that package."""

import math
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from dynosim.agents.bodies import CrowdContext, CrowdModel, RobotSweep, gaps_to_robots
from dynosim.core.arrays import Floats, Records
from dynosim.core.errors import DynosimError, InputError
from dynosim.core.geometry import wrap_all

_RADIUS = 0.3  # metres; pyminisim uses it for everyone
_WAYPOINT_DISTANCE = 1000.0  # metres; so far that the direction to the waypoint is constant during a tick
_INSTALL = "pip install --no-deps git+https://github.com/TimeEscaper/pyminisim@f343a78"


@cache
def _hsfm_module() -> ModuleType:
    """Import only pyminisim's HSFM. Its parent package also imports rvo2 and pkg_resources, which are not needed."""
    package = find_spec("pyminisim") and find_spec("pyminisim.pedestrians")
    spec = package and PathFinder.find_spec("pyminisim.pedestrians._hsfm", package.submodule_search_locations)
    if not spec or not spec.loader:
        raise ImportError("it is not installed")
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class _FixedWaypoints:
    """Replaces pyminisim's waypoint tracker with one distant waypoint along each desired direction."""

    def __init__(self, waypoints: Floats) -> None:
        self.state = SimpleNamespace(current_waypoints=dict(enumerate(waypoints)))

    def update_waypoints(self, poses: Any) -> dict[int, Any]:
        return {}


class PyminisimCrowd(CrowdModel):
    """The reference implementation that `hsfm` is checked against."""

    def __init__(self, context: CrowdContext) -> None:
        super().__init__(context)
        try:
            self._package = _hsfm_module()
        except ImportError as error:
            raise InputError(
                f"crowd.model: pyminisim cannot be imported ({error}); install it with `{_INSTALL}`, "
                "or use 'hsfm', which is the same model"
            ) from None
        if not context.world.is_open:
            raise InputError("crowd.model: pyminisim's people ignore walls; remove the walls, or use 'hsfm'")
        if context.settings.largest_radius != _RADIUS:
            raise InputError(f"crowd.radius: pyminisim's people have a radius of {_RADIUS} m; use that, or 'hsfm'")

    def advance(self, bodies: Records, robot: RobotSweep | None) -> Floats:
        if robot is None:
            return self._move(bodies, None)
        # In pyminisim everyone sees one robot or nobody does, so run the tick for each one that is someone's nearest.
        robots, before = self._sweeps(robot), bodies.copy()
        nearest = gaps_to_robots(bodies["position"], [each.before for each in robots]).argmin(axis=0)
        seen, path = np.where(bodies["heeds_robot"], nearest, -1), np.empty((self.context.substeps, len(bodies), 2))
        for number in np.unique(seen).tolist():
            moved, rows = before.copy(), seen == number
            path[:, rows] = self._move(moved, robots[number] if number >= 0 else None)[:, rows]
            bodies[rows] = moved[rows]
        return path

    def _move(self, bodies: Records, robot: RobotSweep | None) -> Floats:
        context, hsfm = self.context, self.context.settings.hsfm
        desired, speeds = bodies["desired"], np.hypot(*bodies["desired"].T)
        angles = np.where(speeds > 0, np.arctan2(desired[:, 1], desired[:, 0]), bodies["heading"])
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        tau = float(bodies["tau"].mean())  # pyminisim has one value for the whole crowd
        policy = self._package.HeadedSocialForceModelPolicy(
            _FixedWaypoints(bodies["position"] + _WAYPOINT_DISTANCE * directions),
            len(bodies),
            initial_poses=np.column_stack([bodies["position"], bodies["heading"]]),
            initial_velocities=np.column_stack([bodies["velocity"], bodies["turn_rate"]]),
            hsfm_params=self._package.HSFMParams(
                tau, hsfm.a, hsfm.b, hsfm.k1, hsfm.k2, hsfm.k_o, hsfm.k_d, hsfm.k_lambda, hsfm.alpha
            ),
            pedestrian_mass=hsfm.mass,
            pedestrian_linear_velocity_magnitude=speeds,
            robot_radius=robot.before.radius if robot else _RADIUS,
        )
        path = np.empty((context.substeps, len(bodies), 2))
        for step in range(context.substeps):
            seen = np.split(robot.states[step].copy(), 2) if robot else (None, None)
            policy.step(context.dt / context.substeps, *seen)
            poses = np.array(list(policy.state.poses.values()))
            path[step] = poses[:, :2]
        rates = np.array(list(policy.state.velocities.values()))
        if not math.isfinite(poses.sum() + rates.sum()):
            raise DynosimError("pyminisim's contact forces diverged; start people apart, or use crowd.model 'hsfm'")
        bodies["position"], bodies["heading"] = poses[:, :2], wrap_all(poses[:, 2])
        bodies["velocity"], bodies["turn_rate"] = rates[:, :2], rates[:, 2]
        return path
