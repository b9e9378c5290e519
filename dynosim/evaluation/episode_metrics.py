"""The metrics of one episode, after Francis et al. (2023). `docs/evaluation.md` defines each."""

import math
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from dynosim.agents.crowd import SimulatedCrowd
from dynosim.core.arrays import Floats, Ints, rows_of
from dynosim.core.geometry import CHI_SQUARED_95, squared_mahalanobis, to_local, to_world
from dynosim.core.records import NO_ID, Belief, People, RobotState, Tracks
from dynosim.planners.routes.router import router_for
from dynosim.sim.episode import Episode
from dynosim.sim.frames import STAGES, Frame
from dynosim.sim.results import MATCH_DISTANCE, gaps_to_people
from dynosim.sim.simulation import Simulation
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.visibility import in_view
from dynosim.world.world import World

STALL_SPEED = 0.1  # m/s; below this, the robot or a person counts as standing
PERSONAL_SPACE = 0.5  # metres between surfaces; a smaller gap to a person counts as an intrusion
ENCOUNTER_DISTANCE = 2.0  # metres between centres, within which a head-on encounter counts
_HEAD_ON_COSINE = math.cos(math.radians(135))  # directions of travel that differ by more than this angle are head-on
_PATH_POINTS = 60  # stored per episode; trades the detail of figures against the size of the journal
_FORECAST_INTERVAL = 0.5  # seconds between scored forecasts; trades the number of samples against run time

COLUMNS = (
    *("scenario", "planner", "prior", "seed", "outcome", "time", "collided_with", "appearances"),
    *("path_length", "spl", "stalled_time", "mean_acceleration", "max_acceleration", "mean_jerk", "max_jerk"),
    *("min_clearance", "intrusion_time", "min_time_to_collision", "people_delay", "head_on_encounters"),
    *("robot_rmse", "people_rmse", "mota", "forecast_ade", "forecast_fde", "forecast_coverage", "scene_error"),
    *("unsafe_ticks", "solver_failures", "tracker_failures", "error"),
    *("tick_ms", "tick_p99_ms", *(f"{stage}_ms" for stage in STAGES)),
    *("at_fault", "time_ratio", "stuck_people", "safety"),
)


class EpisodeMetrics:
    """Call `add` with each frame, then `row` for the results."""

    def __init__(self, episode: Episode) -> None:
        self._episode = episode
        self._positions: list[Floats] = []
        self._intrusion_ticks = 0
        self._min_time_to_collision = math.inf
        self._head_on_ids: set[int] = set()
        self._delay = PeopleDelay(episode.simulation, episode.seed)
        self._tracking = TrackingScore(episode.scenario.sensors, episode.simulation.floor_plan)
        self._forecasts = ForecastScore(episode.scenario.dt)

    def add(self, frame: Frame) -> None:
        if frame.robot is None or frame.belief is None:
            return
        robot, people = frame.robot, frame.people
        gaps = (distances := np.hypot(*(people.positions - robot.pose[:2]).T)) - people.radii - robot.radius
        bodies, footprint = people, self._episode.simulation.footprint
        if len(footprint.corners):  # for a polygon footprint, use discs that give the same gaps
            gaps = gaps_to_people(footprint, robot.pose, people)
            bodies = replace(people, radii=distances - gaps - robot.radius)
        self._intrusion_ticks += bool(self._positions) and bool((gaps < PERSONAL_SPACE).any())
        self._positions.append(robot.pose[:2])
        self._min_time_to_collision = min(self._min_time_to_collision, time_to_collision(robot, bodies))
        self._head_on_ids.update(head_on_ids(robot, people, self._episode.simulation.floor_plan))
        self._delay.update()
        self._forecasts.add(frame.belief, self._tracking.add(robot, people, frame.belief.people), robot.pose, people)

    def row(self) -> dict[str, Any]:
        result, dt = self._episode.result(), self._episode.scenario.dt
        row = result.to_dict() | {"tick_ms": result.tick_ms["median"], "tick_p99_ms": result.tick_ms["p99"]}
        row |= {f"{stage}_ms": value for stage, value in result.stage_ms.items()}
        if self._positions:
            row |= motion_metrics(np.array(self._positions), dt) | self._forecasts.scores()
            row |= self._efficiency_metrics(row["path_length"])
            row |= {
                "intrusion_time": round(self._intrusion_ticks * dt, 9),
                "min_time_to_collision": self._min_time_to_collision
                if math.isfinite(self._min_time_to_collision)
                else None,
                "people_delay": self._delay.seconds,
                "head_on_encounters": len(self._head_on_ids),
                "mota": self._tracking.mota,
            }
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
            "time_ratio": simulation.time / max(free_run, simulation.scenario.dt),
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


def time_to_collision(robot: RobotState, people: People) -> float:
    """Seconds until the first contact, if everyone kept their velocity."""
    offsets, closing = people.positions - robot.pose[:2], robot.velocity - people.velocities
    excess = (offsets**2).sum(axis=1) - (people.radii + robot.radius) ** 2
    if (excess <= 0).any():
        return 0.0
    approach = (offsets * closing).sum(axis=1)
    discriminant = approach**2 - (closing**2).sum(axis=1) * excess
    meets = (approach > 0) & (discriminant >= 0)
    return float((excess[meets] / (approach[meets] + np.sqrt(discriminant[meets]))).min(initial=math.inf))


class PeopleDelay:
    """The time that the crowd loses, minus the time that a copy of the crowd loses without the robot."""

    def __init__(self, simulation: Simulation, seed: int) -> None:
        self.seconds = 0.0  # summed over people
        self._simulation, self._world, self._tick = simulation, simulation.world, 0
        self._baseline = Simulation(simulation.scenario, seed).crowd if simulation.scenario.people_see_robot else None

    def update(self) -> None:
        simulation, crowd, baseline = self._simulation, self._simulation.crowd, self._baseline
        if self._tick < simulation.tick and isinstance(baseline, SimulatedCrowd) and isinstance(crowd, SimulatedCrowd):
            self._tick += 1
            baseline.step(None)
            self.seconds += crowd.time_lost() - baseline.time_lost()
            if self._world is not simulation.world:
                self._world = simulation.world
                baseline.set_world(self._world, router_for(self._world, simulation.scenario.crowd.largest_radius))


class TrackingScore:
    """CLEAR MOT (Bernardin and Stiefelhagen, 2008), over the people that the sensor could see."""

    def __init__(self, sensors: SensorSettings, world: World) -> None:
        self._sensors, self._world = sensors, world
        self._track_of: dict[int, int] = {}
        self._people = self._errors = 0

    @property
    def mota(self) -> float | None:
        return 1 - self._errors / self._people if self._people else None

    def add(self, robot: RobotState, people: People, tracks: Tracks) -> Ints:
        """Returns the true id of each track's person, or `NO_ID`."""
        distances = np.linalg.norm(people.positions[:, None] - tracks.positions, axis=2)
        last = np.array([self._track_of.get(person, NO_ID) for person in people.ids.tolist()], np.int64)
        continues = last[:, None] == tracks.ids
        # A match from the last frame that is still in range costs less than any new match.
        costs = np.where(distances < MATCH_DISTANCE, distances - 10 * MATCH_DISTANCE * (1 + continues), 0.0)
        rows, columns = linear_sum_assignment(costs)
        rows, columns = (side[costs[rows, columns] < 0] for side in (rows, columns))
        visible = in_view(
            self._sensors, self._world.walls, robot.pose, people.positions, people.positions, people.radii
        )
        switches = int(((last[rows] != NO_ID) & ~continues[rows, columns]).sum())
        self._people += int(visible.sum())
        self._errors += int(visible.sum() - visible[rows].sum()) + len(tracks.ids) - len(columns) + switches
        self._track_of.update(zip(people.ids[rows].tolist(), tracks.ids[columns].tolist(), strict=True))
        identities = np.full(len(tracks.ids), NO_ID)
        identities[columns] = people.ids[rows]
        return identities


def to_belief_frame(points: Floats, true_pose: Floats, belief: Belief) -> Floats:
    """True points in the belief's frame. This removes pose drift, which affects neither forecasts nor planning."""
    return to_world(belief.pose, to_local(true_pose, points))


class ForecastScore:
    """Stores forecasts, and scores each step when its time comes. Errors are relative to the robot."""

    def __init__(self, dt: float) -> None:
        self._stride = max(round(_FORECAST_INTERVAL / dt), 1)
        self._tick = 0
        self._pending: deque[tuple[int, Ints, Belief, Floats]] = deque()
        self._sums = np.zeros(5)  # as unpacked in `scores`

    def add(self, belief: Belief, identities: Ints, pose: Floats, people: People) -> None:
        if self._pending and self._tick - self._pending[0][0] > len(self._pending[0][2].forecast.times):
            self._pending.popleft()
        for tick, ids, past, true_pose in self._pending:
            step, rows, forecast = self._tick - tick - 1, rows_of(ids, people.ids), past.forecast
            found = rows >= 0
            offsets = to_belief_frame(people.positions[rows[found]], true_pose, past) - forecast.means[found, step]
            errors = np.hypot(*offsets.T)
            inside = squared_mahalanobis(offsets, forecast.covariances[found, step]) <= CHI_SQUARED_95
            is_final = step == len(forecast.times) - 1
            self._sums += (errors.sum(), inside.sum(), len(errors), is_final * errors.sum(), is_final * len(errors))
        if self._tick % self._stride == 0:
            self._pending.append((self._tick, identities, belief, pose))
        self._tick += 1

    def scores(self) -> dict[str, float | None]:
        errors, inside, count, final_errors, final_count = self._sums.tolist()
        return {
            "forecast_ade": errors / count if count else None,
            "forecast_fde": final_errors / final_count if final_count else None,
            "forecast_coverage": inside / count if count else None,
        }
