"""The two ways from the truth to a belief. Nothing else crosses that line."""

from time import perf_counter

import numpy as np

from dynosim.core import seeds
from dynosim.core.records import Belief, Landmarks, Observation, People, RobotState, Tracks
from dynosim.sim.scenario import RobotSettings
from dynosim.sim.simulation import Simulation
from dynosim.slam.forecaster import Forecaster
from dynosim.slam.priors import PriorContext
from dynosim.slam.registry import make_prior
from dynosim.slam.tracker import Tracker
from dynosim.world.sensors import Sensors


class Oracle:
    """A belief that is the truth, out to the sensor's range. The future is still the prior's guess."""

    failures = 0

    def __init__(self, simulation: Simulation, seed: int) -> None:
        scenario = simulation.scenario
        context = PriorContext(scenario.dt, scenario.tracker, seeds.stream(seed, "prior"), scenario.people_see_robot)
        self.forecast_seconds = 0.0
        self._forecaster = Forecaster(make_prior(scenario.prior, context))
        self._range = scenario.sensors.range
        self._landmarks = Landmarks(np.arange(1, len(simulation.landmarks) + 1), simulation.landmarks)

    def believe(self, observation: Observation, robot: RobotState, people: People) -> Belief:
        near = np.hypot(*(people.positions - robot.pose[:2]).T) <= self._range
        tracks = Tracks.exactly(people, near)
        self._forecaster.remember(observation.time, tracks, robot.pose)
        started = perf_counter()
        forecast = self._forecaster.forecast(tracks)
        self.forecast_seconds = perf_counter() - started
        return Belief(
            observation.time,
            robot.pose.copy(),
            np.zeros((3, 3)),
            robot.motion,
            tracks,
            forecast,
            self._landmarks,
            observation.scan,
        )


class Perception:
    """The robot's sensors, and whatever turns their readings into a belief."""

    def __init__(self, simulation: Simulation, body: RobotSettings, start: RobotState, seed: int) -> None:
        scenario = simulation.scenario
        self.sensors = Sensors(
            scenario.sensors, simulation.world, simulation.landmarks, holonomic=body.holonomic, seed=seed
        )
        self.estimator: Oracle | Tracker
        if scenario.perception == "oracle":
            self.estimator = Oracle(simulation, seed)
        else:
            self.estimator = Tracker(
                start.pose,
                prior=scenario.prior,
                dt=scenario.dt,
                sensors=scenario.sensors,
                settings=scenario.tracker,
                world=simulation.world,
                person_radius=scenario.crowd.largest_radius,
                holonomic=body.holonomic,
                robot_visible=scenario.people_see_robot,
                seed=seed,
            )

    def believe(self, observation: Observation, robot: RobotState, people: People) -> Belief:
        if isinstance(self.estimator, Oracle):
            return self.estimator.believe(observation, robot, people)
        return self.estimator.update(observation)
