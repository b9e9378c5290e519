"""The MPC's optimal control problem, in CasADi, solved stage by stage with fatrop."""

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from dynosim.core.arrays import Floats, uncompiled
from dynosim.core.dynamics import NO_LIMIT, Limits
from dynosim.planners.local.predictive.chance_constraints import PERSON_PLANES
from dynosim.planners.local.predictive.rollouts import (
    FINAL_HEADING_WEIGHT,
    FIRST_HEADING_WEIGHT,
    WALL_WEIGHT,
    violation_cost,
)

_STATES = 5  # x, y, heading and the last control
_SMOOTHNESS = 0.004  # the weight of a squared change of control, per second
_MAX_HOLD = 0.41  # s for which a late stage holds its control; fewer stages solve faster
_DISTANCE_SMOOTHING = 0.05  # m; smooths the distance, which has no gradient at 0
# Iterations are limited, never time, so that a plan does not depend on the machine's load.
_OPTIONS = {"print_level": 0, "max_iter": 25, "tol": 5e-2, "mu_init": 1e-2}

Constraint = tuple[Any, float, float]  # an expression and its bounds


class ControlProblem:
    """Positions are relative to the robot. A stage's inputs are its control and its slack variables.

    One penalised slack serves the people's half-planes, and one the walls'. So the problem is always feasible: the
    solution keeps every constraint if that is possible, and minimises the violation otherwise.
    """

    def __init__(self, limits: Limits, steps: int, planes: int, with_lanes: bool, with_corners: bool) -> None:
        self._holds = _holds(steps, limits.dt)
        self._ends = np.cumsum(self._holds)
        self._slacks = 2 if planes > PERSON_PLANES else 1
        solver, self._bounds = _build(limits, self._holds, planes, self._slacks, with_lanes, with_corners)
        self._guess, self._solution = np.zeros(solver.nnz_in("x0")), np.zeros(solver.nnz_in("x0"))
        self._parameters = np.zeros(solver.nnz_in("p"))
        # A buffer calls the solver on these arrays, without copying them.
        self._buffer, self._call = solver.buffer()
        for name, array in {"x0": self._guess, "p": self._parameters, **self._bounds}.items():
            self._buffer.set_arg(solver.index_in(name), array.data)
        self._buffer.set_res(solver.index_out("x"), self._solution.data)

    def solve(
        self, states: Floats, targets: Floats, weights: Floats, penalties: Floats, planes: Floats, residuals: Floats
    ) -> tuple[Floats | None, bool]:
        """From a guess of the `states` (H + 1, 5): the controls, or None, and whether the solver converged."""
        starts = self._ends - self._holds
        gaps = np.maximum.reduceat(planes[..., 3] - np.einsum("hpi,hi->hp", planes[..., :3], states[1:, :3]), starts)
        controls = np.add.reduceat(states[1:, 3:], starts) / np.array(self._holds)[:, None]
        states = np.vstack([states[0], np.hstack([states[self._ends, :3], controls])])
        weights, penalties = np.add.reduceat(weights, starts), np.add.reduceat(penalties, starts)
        slacks = np.maximum.reduceat(gaps, [0, PERSON_PLANES][: self._slacks], axis=1).clip(0.0) + 0.01
        self._guess[:] = np.append(np.hstack([states[:-1], states[1:, 3:], slacks]), states[-1])
        residuals = residuals[self._ends - 1] * np.sqrt(self._holds)[:, None]
        stages = np.column_stack([targets[self._ends - 1], weights, penalties, residuals])
        self._parameters[:] = np.concatenate([states[0], stages.ravel(), planes.ravel()])
        if not np.isfinite(self._parameters.sum() + self._guess.sum()):  # fatrop can loop for ever on NaN
            return None, False
        self._call()
        controls = (
            self._solution[:-_STATES].reshape(len(starts), -1)[:, _STATES : _STATES + 2].repeat(self._holds, axis=0)
        )
        # The buffer's own return code stays 0 when fatrop gives up; only the statistics tell.
        return (controls, bool(self._buffer.stats()["success"])) if np.isfinite(controls).all() else (None, False)


def _holds(steps: int, dt: float) -> tuple[int, ...]:
    """The ticks for which each stage holds its control. Later stages are longer."""
    holds: list[int] = []
    while (done := sum(holds)) < steps:
        holds.append(min(1 + done // 2, max(int(_MAX_HOLD / dt), 1), steps - done))
    return tuple(holds)


@lru_cache(maxsize=8)
def _build(
    limits: Limits, holds: tuple[int, ...], planes: int, slacks: int, with_lanes: bool, with_corners: bool
) -> tuple[Any, dict[str, Floats]]:
    steps = len(holds)
    states = [ca.SX.sym("state", _STATES) for _ in range(steps + 1)]
    inputs = [ca.SX.sym("input", 2 + slacks) for _ in range(steps)]
    start, stages = ca.SX.sym("start", _STATES), ca.SX.sym("stage", 4 + 3 * with_lanes, steps)
    half_planes = ca.SX.sym("planes", 4 * planes, sum(holds))
    cost = 0
    constraints: list[Constraint] = []  # fatrop needs each stage's dynamics first
    for step, hold in enumerate(holds):
        state, control, slack = states[step], inputs[step][:2], inputs[step][2:]
        target, weight, penalty = stages[:2, step], stages[2, step], stages[3, step]
        pose = _integrate(limits, state, control, hold * limits.dt)
        constraints.append((states[step + 1] - ca.vertcat(pose, control), 0.0, 0.0))
        if step == 0:
            constraints.append((state - start, 0.0, 0.0))
        for tick in range(1, hold + 1):
            between = (state[:3] + tick / hold * (pose - state[:3]))[: 2 + with_corners]  # a disc needs no heading
            for index, plane in enumerate(ca.vertsplit(half_planes[:, sum(holds[:step]) + tick - 1], 4)):
                if tick == hold or index in (0, PERSON_PLANES):  # within a stage, only the nearest
                    clearance = ca.dot(plane[: 2 + with_corners], between) - plane[3]
                    constraints.append((clearance + slack[int(index >= PERSON_PLANES)], 0.0, np.inf))
        constraints += _within_limits(limits, control, state[3:], hold)

        offset = target - pose[:2]
        distance = ca.sqrt(ca.sumsqr(offset) + _DISTANCE_SMOOTHING**2)
        cost += weight * distance + _SMOOTHNESS / (hold * limits.dt) * ca.sumsqr(control - state[3:])
        cost += penalty * uncompiled(violation_cost)(slack[0])
        cost += WALL_WEIGHT * stages[3, 0] * uncompiled(violation_cost)(slack[1]) if slacks > 1 else 0
        cost += (ca.dot(stages[4:6, step], pose[:2]) - stages[6, step]) ** 2 if with_lanes else 0
        if step in (0, steps - 1) and not limits.holonomic:
            facing = (offset[0] * ca.cos(pose[2]) + offset[1] * ca.sin(pose[2])) / ca.sqrt(distance**2 + 0.1)
            heading_weight = weight * FINAL_HEADING_WEIGHT if step else FIRST_HEADING_WEIGHT
            cost += heading_weight * limits.max_speed / limits.max_turn_rate * (1 - facing)

    bounds = _variable_bounds(limits, steps, slacks)
    bounds["lbg"] = np.concatenate([np.full(rows.numel(), low) for rows, low, _ in constraints])
    bounds["ubg"] = np.concatenate([np.full(rows.numel(), high) for rows, _, high in constraints])
    problem = {
        "x": ca.vertcat(*map(ca.vertcat, states, inputs), states[-1]),
        "p": ca.vertcat(start, ca.vec(stages), ca.vec(half_planes)),
        "f": cost,
        "g": ca.vertcat(*(rows for rows, _, _ in constraints)),
    }
    options = {
        "structure_detection": "auto",
        "equality": (bounds["lbg"] == bounds["ubg"]).tolist(),
        "print_time": False,
        "calc_lam_p": False,
        "oracle_options": {"cse": True},
        "fatrop": _OPTIONS,
    }
    return ca.nlpsol("mpc", "fatrop", problem, options), bounds


def _integrate(limits: Limits, state: Any, control: Any, dt: float) -> Any:
    if limits.holonomic:
        return ca.vertcat(state[:2] + dt * control, state[2])
    middle = state[2] + 0.5 * dt * control[1]
    return state[:3] + dt * ca.vertcat(control[0] * ca.cos(middle), control[0] * ca.sin(middle), control[1])


def _within_limits(limits: Limits, control: Any, last: Any, hold: int) -> list[Constraint]:
    change = (control - last) / hold
    # The command that a base with lag needs, to reach this control by the end of the stage.
    command = last + (control - last) / (1 - (1 - limits.response) ** hold) if limits.response < 1 else control
    if limits.holonomic:
        norms = [(command, limits.max_speed), (change, limits.speed_change)]
        return [(ca.sumsqr(vector) / limit**2, -np.inf, 1.0) for vector, limit in norms if limit < NO_LIMIT]
    changes = enumerate((limits.speed_change, limits.turn_change))
    rows = [(change[index], -limit, limit) for index, limit in changes if limit < NO_LIMIT]
    if limits.response < 1:
        rows.append((command[0], -limits.max_reverse_speed, limits.max_speed))
        rows.append((command[1], -limits.max_turn_rate, limits.max_turn_rate))
    if limits.turning_radius:
        speed = ca.sqrt(control[0] ** 2 + 1e-3)  # |v|, smoothed so that it has a gradient at rest
        rows += [(speed + side * limits.turning_radius * control[1], 0.0, np.inf) for side in (1, -1)]
    return rows


def _variable_bounds(limits: Limits, steps: int, slacks: int) -> dict[str, Floats]:
    low, high = np.full((2, steps + 1, _STATES + 2 + slacks), np.inf) * [[[-1]], [[1]]]
    low[:, _STATES + 2 :] = 0.0
    if not limits.holonomic:
        low[:, _STATES : _STATES + 2] = -limits.max_reverse_speed, -limits.max_turn_rate
        high[:, _STATES : _STATES + 2] = limits.max_speed, limits.max_turn_rate
    return {"lbx": low.ravel()[: -2 - slacks], "ubx": high.ravel()[: -2 - slacks]}
