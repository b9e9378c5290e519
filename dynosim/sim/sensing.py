"""The only path from the true state to an observation."""

from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.records import FIRST_ROBOT_ID, Landmarks, Observation, People, RobotState, Scan, Tracks, Truth
from dynosim.sensors.objects import ObjectSensor
from dynosim.sensors.suite import Sensors
from dynosim.sim.simulation import Simulation


class Sensing:
    """All of one robot's inputs from one simulation: sensors, spoken sentences and the arm's feedback."""

    def __init__(self, simulation: Simulation, seed: int, number: int = 0) -> None:
        self._simulation, self._robot, self._sentences_heard = simulation, simulation.robots[number], 0
        scenario, floor_plan, holonomic = self._robot.scenario, simulation.floor_plan, self._robot.settings.holonomic
        others = {other.number: other.footprint for other in simulation.robots if other is not self._robot}
        outlines = {FIRST_ROBOT_ID + other: body.corners - body.middle for other, body in others.items()}
        self._sensors = Sensors(
            scenario.sensors, floor_plan, simulation.landmarks, holonomic=holonomic, seed=seed, outlines=outlines
        )
        self._landmarks = Landmarks(np.arange(1, len(simulation.landmarks) + 1), simulation.landmarks)
        self._object_sensor = None
        if scenario.has_scene_graph:
            self._object_sensor = ObjectSensor(scenario.sensors.objects, floor_plan.walls, seed)

    def observe(self) -> Observation:
        simulation, world_objects = self._simulation, self._simulation.world_objects
        observation = self._sensors.observe(*self._true_state())
        time, robot, people = self._sensors.sensed  # the other inputs have the same latency
        objects = None
        if self._object_sensor is not None:
            self._object_sensor.set_walls(self._sensors.occluding_walls)
            objects = self._object_sensor.observe(time, robot.pose, world_objects.objects, world_objects.looks, people)
        sentences = tuple(world_objects.sentences[self._sentences_heard :])
        self._sentences_heard += len(sentences)
        manipulated, self._robot.manipulated = self._robot.manipulated, None
        truth = self.truth() if simulation.scenario.perception == "oracle" else None
        return replace(observation, objects=objects, sentences=sentences, manipulated=manipulated, truth=truth)

    def observe_truth(self, *, with_scan: bool) -> tuple[float, Truth, Scan | None]:
        """In place of `observe`, where no estimator runs: the time of the measurement, the truth and the scan."""
        time = self._sensors.sense(*self._true_state()).time
        return time, self.truth(), self._sensors.scan() if with_scan else None

    def truth(self) -> Truth:
        """What the last observation measured, with the people who are within `sensors.range`."""
        _, robot, people = self._sensors.sensed
        near = _within(people.positions, robot.pose, self._robot.scenario.sensors.range)
        return Truth(robot.pose.copy(), robot.motion, Tracks.exactly(people, near), self._landmarks)

    def _true_state(self) -> tuple[float, RobotState, People]:
        """Also shows the sensors the furniture and the doors as they are now."""
        simulation, world_objects = self._simulation, self._simulation.world_objects
        self._sensors.furnish(world_objects.world, world_objects.objects, simulation.doors.closed)
        bodies = simulation.people.joined(simulation.robots_besides(self._robot.number))
        return simulation.time, self._robot.state, bodies


@compiled
def _within(positions: Floats, pose: Floats, reach: float) -> Ints:
    return np.flatnonzero((positions[:, 0] - pose[0]) ** 2 + (positions[:, 1] - pose[1]) ** 2 <= reach**2)
