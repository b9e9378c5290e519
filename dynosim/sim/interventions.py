"""Changes to a running episode. Each is logged in the next frame, and so in a recording."""

import numpy as np
from numpy.typing import ArrayLike

from dynosim.agents.crowd import SimulatedCrowd
from dynosim.core.arrays import Floats, finite_numbers
from dynosim.core.errors import InputError
from dynosim.planners.routes.router import router_for
from dynosim.scene.sentences import SentenceResult
from dynosim.sim.episode import Episode
from dynosim.sim.frames import Intervention
from dynosim.sim.pilot import Pilot
from dynosim.sim.scenarios.loading import load_scenario


class Interventions:
    """Changes to a running `Episode`, as the window makes them. Places are (x, y) in metres.

    An impossible change raises `InputError`, and changes nothing. Orders go to the robot with the number `robot`.
    """

    def __init__(self, episode: Episode, robot: int = 0) -> None:
        self._episode, self._simulation, self.robot = episode, episode.simulation, robot

    def set_goal(self, point: ArrayLike) -> None:
        """Send the robot to a place that it can reach, instead of its goal or tasks."""
        mind, body, goal = self._pilot().mind, self._pilot().robot, _as_point(point)
        if body.outcome is not None:
            raise InputError(f"that robot has ended, in {body.outcome}")
        world, robot = self._simulation.world, body.state
        router = router_for(world, mind.context.robot.half_width)
        if world.clearance(goal) < robot.radius or not router.connected(robot.pose[:2], goal):
            raise InputError("the robot cannot get there")
        body.set_goal(goal)
        mind.set_goal(goal)
        self._log("goal", _format_point(goal))

    def add_person(self, start: ArrayLike, goal: ArrayLike | None = None) -> None:
        """Add a person who walks back and forth between the two places, or stands if there is no goal."""
        crowd, first = self._crowd(), _as_point(start)
        self._check_free(first, self._episode.scenario.crowd.radius[1], None)
        crowd.add(first, None if goal is None else _as_point(goal))
        self._log("person added", _format_point(first))

    def move_person(self, identity: int, point: ArrayLike) -> None:
        """Move the person with that id to a free place."""
        crowd, target = self._crowd(), _as_point(point)
        rows = np.flatnonzero(crowd.people.ids == identity)
        if not len(rows):
            raise InputError(f"person {identity} is not here")
        self._check_free(target, float(crowd.people.radii[rows[0]]), identity)
        crowd.teleport(int(rows[0]), target)
        self._log("person moved", f"{identity} to {_format_point(target)}")

    def move_object(self, identity: str, point: ArrayLike) -> None:
        """Move the object with that id. The robot is not told."""
        simulation, (x, y) = self._simulation, _as_point(point).tolist()
        if identity not in simulation.world_objects.objects.ids:
            raise InputError(f"there is no object '{identity}'")
        if simulation.floor_plan.clearance(np.array([x, y])) == 0:
            raise InputError("that is inside a wall")
        if not simulation.world_objects.move(identity, (x, y, None), simulation.bodies()):
            raise InputError("someone is in the way")
        simulation.follow_furniture()
        self._log("object moved", f"{identity} to {_format_point(np.array([x, y]))}")

    def tell(self, sentence: str) -> SentenceResult:
        """Say a sentence to the robot. Returns the changes to its scene graph, or why there are none."""
        told = self._pilot().mind.hear(sentence)
        self._log("said", sentence, told.summary)
        return told

    def set_planner(self, name: str) -> None:
        """Switch to the planner of that name."""
        self._pilot().mind.set_planner(name)
        self._rename("planner", name)
        self._log("planner", name)

    def set_prior(self, name: str) -> None:
        """Switch to the prior of that name, which takes over the history of tracks."""
        self._pilot().mind.estimator.forecaster.switch_to(name)
        self._rename("prior", name)
        self._log("prior", name)

    def note_driver(self, by_hand: bool) -> None:
        """Note in the recording whether a person or the planner drives from here on."""
        self._log("driver", "keyboard" if by_hand else "planner")

    def _pilot(self) -> Pilot:
        pilots = self._episode.pilots
        if self.robot not in range(len(pilots)):
            raise InputError("this scenario has no robot" + (f" {self.robot}" if pilots else ""))
        return pilots[self.robot]

    def _rename(self, key: str, name: str) -> None:
        pilot = self._pilot()
        pilot.scenario = pilot.scenario.model_copy(update={key: name})
        if not self.robot:
            self._episode.scenario = load_scenario(self._episode.scenario, {key: name})

    def _crowd(self) -> SimulatedCrowd:
        if not isinstance(self._simulation.crowd, SimulatedCrowd):
            raise InputError("a recorded crowd cannot be changed")
        return self._simulation.crowd

    def _check_free(self, point: Floats, radius: float, identity: int | None) -> None:
        simulation = self._simulation
        bodies = np.delete(simulation.bodies(), np.flatnonzero(simulation.people.ids == identity), axis=0)
        overlaps = np.hypot(*(bodies[:, :2] - point).T) < bodies[:, 2] + radius
        if simulation.world.clearance(point) < radius:
            obstacle = simulation.world_objects.describe_obstacle(point)
            raise InputError("there is no room there" + (f": it is {obstacle}" if obstacle else ""))
        if overlaps.any():
            raise InputError("there is no room there")

    def _log(self, kind: str, detail: str, reply: str = "") -> None:
        self._episode.interventions.append(Intervention(kind, detail, reply, self.robot))


def _as_point(place: ArrayLike) -> Floats:
    return finite_numbers(place, 2, "a place is two finite numbers, x and y")


def _format_point(point: Floats) -> str:
    return f"({point[0]:.2f}, {point[1]:.2f})"
