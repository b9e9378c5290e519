"""Refines a plan with CasADi and fatrop, on the costs of `costs.py`."""

import warnings
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from dynosim.core.arrays import Floats, compiled, uncompiled
from dynosim.core.dynamics import NO_LIMIT, Limits
from dynosim.planners.local.predictive import costs
from dynosim.planners.local.predictive.costs import IMPACT, RADIUS, TOUCH, Problem, Weights, X, Y, scale_towards
from dynosim.world.footprint import gap_to_point, gap_to_walls

_STATES = 5  # x, y, heading and the last control
_MAX_HOLD = 0.41  # s for which a late stage holds its control; fewer stages solve faster
_NEAREST = 3  # people, and zones, that each stage heeds; the solver's time grows with them
# A stage's parameters are rows of 7: the route and the previous plan, the nearest wall, people, and zones.
_ROUTE, _WALL, _PEOPLE, _ZONES, _ROWS = 0, 1, 2, 2 + _NEAREST, 2 + 2 * _NEAREST
# Iterations are limited, never time, so that a plan does not depend on the machine's load.
_OPTIONS = {"print_level": 0, "max_iter": 25, "tol": 5e-2, "mu_init": 1e-3}

Constraint = tuple[Any, float, float]  # an expression and its bounds


class ControlProblem:
    """Gaps to people and walls are linearised at the guess, which thus fixes the side on which each is passed."""

    def __init__(self, limits: Limits, weights: Weights, steps: int) -> None:
        self._holds = _holds(steps, limits.dt)
        with warnings.catch_warnings():  # the shared costs call numpy on scalar symbols, which CasADi 3.8 warns of
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
            self._solver, self._bounds = _build(limits, weights, self._holds)

    def solve(self, problem: Problem, guess: Floats) -> tuple[Floats | None, bool]:
        """From the states that `costs.evaluate` gave: the controls, or None, and whether the solver converged."""
        ends = np.cumsum(self._holds) - 1
        controls = np.add.reduceat(guess[:, 3:5], ends + 1 - self._holds) / np.array(self._holds)[:, None]
        states = np.vstack([problem.start, np.hstack([guess[ends, :3], controls])])
        start = np.append(np.hstack([states[:-1], controls]), states[-1])
        parameters = np.append(problem.start, _stage_parameters(problem, guess, ends))
        if not np.isfinite(parameters.sum() + start.sum()):  # fatrop can loop for ever on NaN
            return None, False
        solution = self._solver(x0=start, p=parameters, **self._bounds)["x"].full()[:-_STATES]
        controls = solution.reshape(len(ends), -1)[:, _STATES:].repeat(self._holds, axis=0)
        return (controls, bool(self._solver.stats()["success"])) if np.isfinite(controls).all() else (None, False)


@compiled
def _stage_parameters(problem: Problem, guess: Floats, ends: Floats) -> Floats:
    """A gap is stored as its derivatives by x, y and heading, and its linearised value at the origin."""
    stages, people, zones = np.zeros((len(ends), _ROWS, 7)), problem.people, problem.zones
    stages[:, _PEOPLE:_ZONES, 4] = stages[:, _ZONES:, 2] = 1.0  # unused rows must not divide by zero
    for stage, step in enumerate(ends):
        x, y, heading, corner, rows = guess[step, 0], guess[step, 1], guess[step, 2], int(guess[step, 5]), stages[stage]
        rows[_ROUTE, :2] = problem.route.corners[corner]
        if step < len(problem.previous):
            rows[_ROUTE, 2:4], rows[_ROUTE, 4] = problem.previous[step], problem.weights.commitment
        gap, nx, ny, lever = gap_to_walls(problem.body, problem.walls, x, y, heading, problem.weights.wall_margin + 1.0)
        rows[_WALL, :4] = nx, ny, lever, gap - nx * x - ny * y - lever * heading
        for row, n in enumerate(np.argsort(np.hypot(people[step, :, X] - x, people[step, :, Y] - y))[:_NEAREST]):
            gap, nx, ny, lever = gap_to_point(problem.body, x, y, heading, people[step, n, X], people[step, n, Y])
            gap -= people[step, n, RADIUS] + nx * x + ny * y + lever * heading
            scale = scale_towards(people, step, n, nx, ny)
            rows[_PEOPLE + row] = nx, ny, lever, gap, scale, people[step, n, TOUCH], people[step, n, IMPACT]
        for row, n in enumerate(np.argsort(np.hypot(zones[step, :, 0] - x, zones[step, :, 1] - y))[:_NEAREST]):
            rows[_ZONES + row, :4] = zones[step, n]
    return stages


def _stage_cost(limits: Limits, weights: Weights, rows: Any, before: Any, after: Any, hold: int, last: bool) -> Any:
    """`rows` has the stage's parameters as columns."""
    dt, pose = hold * limits.dt, after[:3]
    offset, rates = rows[:2, _ROUTE] - pose[:2], (pose - before[:3]) / dt
    distance, speed = ca.sqrt(ca.sumsqr(offset) + 1e-3), ca.sqrt(ca.sumsqr(rates[:2]) + 1e-6)
    cost = (dt + last * costs.TERMINAL_TIME) * distance / limits.max_speed
    cost += dt * uncompiled(costs.wall_cost)(ca.dot(rows[:3, _WALL], pose) + rows[3, _WALL], weights.wall_margin)
    cost += weights.smoothness * uncompiled(costs.smoothness_cost)(limits, after[3], after[4], before[3], before[4], dt)
    cost += hold * rows[4, _ROUTE] * uncompiled(costs.commitment_cost)(*ca.vertsplit(pose[:2] - rows[2:4, _ROUTE]))
    for person in ca.horzsplit(rows[:, _PEOPLE:_ZONES]):
        gap, closing = ca.dot(person[:3], pose) + person[3], -ca.dot(person[:3], rates)
        cost += hold * uncompiled(costs.contact_cost)(gap, closing, speed, person[4], person[5], person[6], weights)
    courtesy, zones = uncompiled(costs.courtesy_cost), ca.horzsplit(rows[:, _ZONES:])
    cost += hold * ca.mmax(ca.vertcat(*(z[3] * courtesy(pose[0] - z[0], pose[1] - z[1], z[2]) for z in zones)))
    if last and not limits.holonomic:
        cos, sin = ca.cos(pose[2]), ca.sin(pose[2])
        error = ca.atan2(offset[1] * cos - offset[0] * sin, offset[0] * cos + offset[1] * sin)
        cost += uncompiled(costs.heading_cost)(limits, ca.sqrt(error**2 + 1e-3), weights.smoothness)
    return cost


def _holds(steps: int, dt: float) -> tuple[int, ...]:
    """The ticks for which each stage holds its control. Later stages are longer."""
    holds: list[int] = []
    while (done := sum(holds)) < steps:
        holds.append(min(1 + done // 2, max(int(_MAX_HOLD / dt), 1), steps - done))
    return tuple(holds)


@lru_cache(maxsize=8)
def _build(limits: Limits, weights: Weights, holds: tuple[int, ...]) -> tuple[Any, dict[str, Floats]]:
    states = [ca.SX.sym("state", _STATES) for _ in range(len(holds) + 1)]
    controls, stages = ([ca.SX.sym("stage", *shape) for _ in holds] for shape in ((2,), (7, _ROWS)))
    start, cost = ca.SX.sym("start", _STATES), 0
    constraints: list[Constraint] = []  # fatrop needs each stage's dynamics first
    for step, (hold, state, control) in enumerate(zip(holds, states, controls, strict=False)):
        after = ca.vertcat(_integrate(limits, state, control, hold * limits.dt), control)
        constraints += [(states[step + 1] - after, 0.0, 0.0), *[(state - start, 0.0, 0.0)] * (step == 0)]
        constraints += _within_limits(limits, control, state[3:], hold)
        cost += _stage_cost(limits, weights, stages[step], state, after, hold, step == len(holds) - 1)
    bounds: dict[str, Floats] = {
        "lbg": np.concatenate([np.full(rows.numel(), low) for rows, low, _ in constraints]),
        "ubg": np.concatenate([np.full(rows.numel(), high) for rows, _, high in constraints]),
    }
    problem = {
        "x": ca.vertcat(*map(ca.vertcat, states, controls), states[-1]),
        "p": ca.vertcat(start, *map(ca.vec, stages)),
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
    rows.append((command[0], -limits.max_reverse_speed, limits.max_speed))
    rows.append((command[1], -limits.max_turn_rate, limits.max_turn_rate))
    if limits.turning_radius:
        speed = ca.sqrt(control[0] ** 2 + 1e-3)  # |v|, smoothed so that it has a gradient at rest
        rows += [(speed + side * limits.turning_radius * control[1], 0.0, np.inf) for side in (1, -1)]
    return rows
