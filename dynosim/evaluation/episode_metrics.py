"""The metrics of one episode, after Francis et al. (2023). `docs/evaluation.md` defines each."""

import math
from typing import Any

import numpy as np

from dynosim.agents.crowd import SimulatedCrowd
from dynosim.core.arrays import Floats
from dynosim.core.records import People, RobotState
from dynosim.evaluation.perception_metrics import HORIZONS, PerceptionMetrics
from dynosim.planners.routes.router import router_for
from dynosim.sim.collisions import PERSONAL_SPACE, proximity
from dynosim.sim.episode import Episode
from dynosim.sim.frames import STAGES, Frame, with_robots_as_people
from dynosim.sim.simulation import Simulation
from dynosim.world.world import World

STALL_SPEED = 0.1  # m/s; below this, the robot or a person counts as standing
ENCOUNTER_DISTANCE = 2.0  # metres between centres, within which a head-on encounter counts
_HEAD_ON_COSINE = math.cos(math.radians(135))  # directions of travel that differ by more than this angle are head-on
_PATH_POINTS = 60  # stored per episode; trades the detail of figures against the size of the journal

COLUMNS = (
    *("scenario", "planner", "prior", "seed", "outcome", "time", "collided_with", "appearances"),
    *("path_length", "spl", "stalled_time", "mean_acceleration", "max_acceleration", "mean_jerk", "max_jerk"),
    *("min_clearance", "intrusion_time", "min_time_to_collision", "people_delay", "head_on_encounters"),
    *("robot_rmse", "people_rmse", "mota", "forecast_ade", "forecast_fde", "forecast_coverage", "scene_error"),
    *("unsafe_ticks", "solver_failures", "tracker_failures", "error"),
    *("tick_ms", "tick_p99_ms", *(f"{stage}_ms" for stage in STAGES)),
    *("at_fault", "time_ratio", "stuck_people", "safety", "cause", "turning", "stops", "reversals", "near_misses"),
    *("near_tracked", "false_tracks", "velocity_error"),
    *(f"{name}_{horizon}s" for name in ("forecast_error", "ellipse") for horizon in HORIZONS),
    *("all_arrived", "last_arrival", "other_robots"),
)
_OF_OTHER_ROBOTS = ("outcome", "time", "collided_with", "at_fault", "cause")


class EpisodeMetrics:
    """Call `add` with each frame, then `row` for the results. They are the first robot's, until it has ended."""

    def __init__(self, episode: Episode) -> None:
        self._episode = episode
        self._positions: list[Floats] = []
        self._intrusion_ticks = 0
        self._min_time_to_collision = math.inf
        self._head_on_ids: set[int] = set()
        self._delay = PeopleDelay(episode.simulation, episode.seed)
        self._perception = PerceptionMetrics(
            episode.scenario.sensors, episode.simulation.floor_plan, episode.scenario.dt
        )

    def add(self, frame: Frame) -> None:
        if frame.robot is None or frame.belief is None:
            return
        if frame.time > (first := self._episode.simulation.robots[0]).end_time:
            return
        robot, people = frame.robot, frame.people
        gap, seconds = proximity(first.footprint, robot, people)
        self._intrusion_ticks += bool(self._positions) and gap < PERSONAL_SPACE
        self._positions.append(robot.pose[:2])
        self._min_time_to_collision = min(self._min_time_to_collision, seconds)
        self._head_on_ids.update(head_on_ids(robot, people, self._episode.simulation.floor_plan))
        self._delay.update()
        self._perception.add(with_robots_as_people(frame))

    def row(self) -> dict[str, Any]:
        result, dt = self._episode.result(), self._episode.scenario.dt
        row: dict[str, Any] = result.to_dict() | {
            "tick_ms": result.tick_ms["median"],
            "tick_p99_ms": result.tick_ms["p99"],
        }
        row |= {f"{stage}_ms": value for stage, value in result.stage_ms.items()}
        if self._positions:
            row |= motion_metrics(np.array(self._positions), dt) | self._perception.scores()
            row |= self._efficiency_metrics(row["path_length"])
            row |= {
                "intrusion_time": round(self._intrusion_ticks * dt, 9),
                "min_time_to_collision": self._min_time_to_collision
                if math.isfinite(self._min_time_to_collision)
                else None,
                "people_delay": self._delay.seconds,
                "head_on_encounters": len(self._head_on_ids),
            }
        if result.other_robots:
            row["other_robots"] = [
                {key: getattr(other, key) for key in _OF_OTHER_ROBOTS} for other in result.other_robots
            ]
            results = result, *result.other_robots
            row["all_arrived"] = all(each.outcome in ("success", "done") for each in results)
            arrivals = [each.time for each in results if each.outcome == "success" and row["all_arrived"]]
            row["last_arrival"] = max(arrivals, default=None)
        return {column: row.get(column) for column in COLUMNS}

    def path(self) -> list[list[float]]:
        """A few points along the robot's path, for figures."""
        rows = np.unique(np.linspace(0, len(self._positions) - 1, min(len(self._positions), _PATH_POINTS)).round())
        return [self._positions[int(row)].round(2).tolist() for row in rows]

    def _efficiency_metrics(self, travelled: float) -> dict[str, float | None]:
        simulation, body = self._episode.simulation, self._episode.scenario.robot
        if body is None or not len(simulation.stops) or simulation.outcome == "done":  # no goal, so no shortest path
            return {}
        if simulation.outcome != "success":
            return {"spl": 0.0}
        router, points = router_for(simulation.world, body.half_width, gap=0.0), [self._positions[0]]
        for stop in simulation.stops:
            corners = router.route(points[-1], stop)
            points.extend([stop] if corners is None else corners)
        shortest = max(float(np.hypot(*np.diff(points, axis=0).T).sum()) - body.goal_radius, 1e-9)
        free_run = shortest / body.max_speed + 0.5 * body.max_speed / (body.max_acceleration or math.inf)
        return {
            "spl": shortest / max(travelled, shortest),
            "time_ratio": simulation.robots[0].end_time / max(free_run, simulation.scenario.dt),
        }


def motion_metrics(positions: Floats, dt: float) -> dict[str, float | None]:
    speeds, accelerations, jerks = (np.hypot(*np.diff(positions, order, axis=0).T) / dt**order for order in (1, 2, 3))
    metrics: dict[str, float | None] = {
        "path_length": float(speeds.sum() * dt),
        "stalled_time": round(int((speeds < STALL_SPEED).sum()) * dt, 9),
    }
    for name, values in (("acceleration", accelerations), ("jerk", jerks)):
        metrics[f"mean_{name}"] = float(values.mean()) if len(values) else None
        metrics[f"max_{name}"] = float(values.max()) if len(values) else None
    return metrics


def head_on_ids(robot: RobotState, people: People, world: World) -> list[int]:
    """The ids of people who are near, ahead and visible, and who walk against the robot's direction."""
    speed, speeds = math.hypot(*robot.velocity), np.hypot(*people.velocities.T)
    heading = robot.pose[2]
    direction = robot.velocity / speed if speed > STALL_SPEED else np.array([math.cos(heading), math.sin(heading)])
    offsets = people.positions - robot.pose[:2]
    meeting = (np.hypot(*offsets.T) < ENCOUNTER_DISTANCE) & (offsets @ direction > 0) & (speeds > STALL_SPEED)
    rows = np.flatnonzero(meeting & (people.velocities @ direction < _HEAD_ON_COSINE * speeds))
    return [int(people.ids[row]) for row in rows if world.line_is_clear(robot.pose, people.positions[row])]


class PeopleDelay:
    """The time that the crowd loses, minus the time that a copy of the crowd loses without robots."""

    def __init__(self, simulation: Simulation, seed: int) -> None:
        self.seconds = 0.0  # summed over people
        self._simulation, self._world, self._tick = simulation, simulation.world, 0
        self._baseline = Simulation(simulation.scenario, seed).crowd if simulation.scenario.people_see_robot else None

    def update(self) -> None:
        simulation, crowd, baseline = self._simulation, self._simulation.crowd, self._baseline
        if self._tick < simulation.tick and isinstance(baseline, SimulatedCrowd) and isinstance(crowd, SimulatedCrowd):
            self._tick += 1
            baseline.step()
            self.seconds += crowd.time_lost() - baseline.time_lost()
            if self._world is not simulation.world:
                self._world = simulation.world
                simulation.furnish(baseline)
