"""The MPC's optimal control problem, in CasADi, solved stage by stage with fatrop."""

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from dynosim.core.arrays import Floats
from dynosim.planners.hazards import PERSON_PLANES, WALL_PLANES
from dynosim.planners.rollouts import NO_LIMIT, OVERSTEP_SCALE, TURN_WEIGHT, WALL_FACTOR, Limits

_STATES = 5  # x, y, heading and the last control
_INPUTS = 4  # the control, and how far people's and walls' half-planes are overstepped
_PLANES = PERSON_PLANES + WALL_PLANES
_SMOOTHNESS = 0.004  # per squared change of control, per second
_ROUNDING = 0.05  # metres; a distance has no gradient at 0
_OPTIONS = {"print_level": 0, "max_iter": 40, "tol": 1e-3, "mu_init": 0.1}


class ControlProblem:
    """Positions are relative to the robot. A solve depends on its arguments alone, so episodes can share it."""

    def __init__(self, limits: Limits, steps: int) -> None:
        self._limits, self._steps = limits, steps
        states = [ca.SX.sym("state", _STATES) for _ in range(steps + 1)]
        inputs = [ca.SX.sym("input", _INPUTS) for _ in range(steps)]
        start = ca.SX.sym("start", _STATES)
        stages = ca.SX.sym("stage", 5 + 3 * _PLANES, steps)

        cost, constraints = 0, []  # constraints are (expression, lower, upper), in the order that fatrop needs
        for step in range(steps):
            state, control = states[step], inputs[step][:2]
            target, weight, penalty, wall_penalty = stages[:2, step], stages[2, step], stages[3, step], stages[4, step]
            planes = ca.reshape(stages[5:, step], 3, _PLANES)
            pose = self._advanced(state, control)
            oversteps = ca.vertcat(ca.repmat(inputs[step][2], PERSON_PLANES), ca.repmat(inputs[step][3], WALL_PLANES))
            constraints.append((states[step + 1] - ca.vertcat(pose, control), 0.0, 0.0))
            if step == 0:
                constraints.append((state - start, 0.0, 0.0))
            constraints.append((planes[:2, :].T @ pose[:2] - planes[2, :].T + oversteps, 0.0, np.inf))
            constraints += self._limit_constraints(control, state[3:])

            offset = target - pose[:2]
            distance = ca.sqrt(ca.sumsqr(offset) + _ROUNDING**2)
            cost += weight * distance + _SMOOTHNESS / limits.dt * ca.sumsqr(control - state[3:])
            cost += penalty * inputs[step][2] * (1 + inputs[step][2] / OVERSTEP_SCALE) + wall_penalty * inputs[step][3]
        if not limits.holonomic:
            facing = (offset[0] * ca.cos(pose[2]) + offset[1] * ca.sin(pose[2])) / ca.sqrt(distance**2 + 0.1)
            cost += weight * TURN_WEIGHT * limits.max_speed / limits.max_turn_rate * (1 - facing)

        self._lower = np.concatenate([np.full(rows.numel(), low) for rows, low, _ in constraints])
        self._upper = np.concatenate([np.full(rows.numel(), high) for rows, _, high in constraints])
        variables = ca.vertcat(*(ca.vertcat(x, u) for x, u in zip(states, inputs, strict=False)), states[-1])
        problem = {"x": variables, "p": ca.vertcat(start, ca.vec(stages)), "f": cost, "g": ca.vertcat(*(c[0] for c in constraints))}
        options = {"structure_detection": "auto", "equality": (self._lower == self._upper).tolist(), "print_time": False}
        solver = ca.nlpsol("mpc", "fatrop", problem, options | {"fatrop": _OPTIONS, "calc_lam_p": False})
        self._solver = solver
        self._bounds = {name: ca.DM(value) for name, value in self._bound_arrays().items()}

    def solve(
        self, start: Floats, seed: Floats, seed_poses: Floats, targets: Floats, weights: Floats, penalties: Floats, planes: Floats
    ) -> Floats | None:
        """Improve on the `seed` controls. None if the solver fails."""
        gaps = planes[..., 2] - np.einsum("hpi,hi->hp", planes[..., :2], seed_poses[:, :2])
        oversteps = np.maximum([gaps[:, :PERSON_PLANES].max(axis=1), gaps[:, PERSON_PLANES:].max(axis=1)], 0.0).T + 0.01
        states = np.vstack([start, np.hstack([seed_poses, seed])])
        guess = np.append(np.hstack([states[:-1], seed, oversteps]), states[-1])
        walls = np.full(self._steps, WALL_FACTOR * penalties[0])
        parameters = np.append(start, np.column_stack([targets, weights, penalties, walls, planes.reshape(self._steps, -1)]))
        if not np.isfinite(parameters).all():  # fatrop can loop for ever on NaN
            return None
        solution = self._solver(x0=guess, p=parameters, **self._bounds)["x"].full()
        controls = solution[:-_STATES].reshape(self._steps, -1)[:, _STATES : _STATES + 2]
        return np.ascontiguousarray(controls) if np.isfinite(controls).all() else None

    def _advanced(self, state: Any, control: Any) -> Any:
        dt = self._limits.dt
        if self._limits.holonomic:
            return ca.vertcat(state[:2] + dt * control, state[2])
        middle = state[2] + 0.5 * dt * control[1]
        return state[:3] + dt * ca.vertcat(control[0] * ca.cos(middle), control[0] * ca.sin(middle), control[1])

    def _limit_constraints(self, control: Any, last: Any) -> list[tuple[Any, float, float]]:
        limits, change = self._limits, control - last
        if limits.holonomic:
            norms = [(control, limits.max_speed), (change, limits.speed_change)]
            return [(ca.sumsqr(vector) / most**2, -np.inf, 1.0) for vector, most in norms if most < NO_LIMIT]
        changes = enumerate((limits.speed_change, limits.turn_change))
        return [(change[index], -most, most) for index, most in changes if most < NO_LIMIT]

    def _bound_arrays(self) -> dict[str, Floats]:
        limits, free = self._limits, [np.inf] * _STATES
        low, high = [-limits.max_reverse_speed, -limits.max_turn_rate], [limits.max_speed, limits.max_turn_rate]
        if limits.holonomic:
            low, high = [-np.inf] * 2, [np.inf] * 2
        return {
            "lbx": np.append(np.tile([*np.negative(free), *low, 0.0, 0.0], self._steps), np.negative(free)),
            "ubx": np.append(np.tile([*free, *high, np.inf, np.inf], self._steps), free),
            "lbg": self._lower,
            "ubg": self._upper,
        }


@lru_cache(maxsize=8)
def control_problem(limits: Limits, steps: int) -> ControlProblem:
    return ControlProblem(limits, steps)
