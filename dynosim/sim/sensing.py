"""The only path from the true state to an observation."""

from dataclasses import replace

import numpy as np

from dynosim.core.records import FIRST_ROBOT_ID, Landmarks, Observation, People, RobotState, Tracks, Truth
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
        self._object_sensor = None
        if scenario.has_scene_graph:
            self._object_sensor = ObjectSensor(scenario.sensors.objects, floor_plan.walls, seed)

    def observe(self) -> Observation:
        simulation, world_objects = self._simulation, self._simulation.world_objects
        self._sensors.furnish(world_objects.world, world_objects.objects, simulation.doors.closed)
        bodies = simulation.people.joined(simulation.robots_besides(self._robot.number))
        observation = self._sensors.observe(simulation.time, self._robot.state, bodies)
        time, robot, people = self._sensors.sensed  # the other inputs have the same latency
        objects = None
        if self._object_sensor is not None:
            self._object_sensor.set_walls(self._sensors.occluding_walls)
            objects = self._object_sensor.observe(time, robot.pose, world_objects.objects, world_objects.looks, people)
        sentences = tuple(world_objects.sentences[self._sentences_heard :])
        self._sentences_heard += len(sentences)
        manipulated, self._robot.manipulated = self._robot.manipulated, None
        truth = self._truth(robot, people) if simulation.scenario.perception == "oracle" else None
        return replace(observation, objects=objects, sentences=sentences, manipulated=manipulated, truth=truth)

    def _truth(self, robot: RobotState, people: People) -> Truth:
        landmarks = self._simulation.landmarks
        near = np.hypot(*(people.positions - robot.pose[:2]).T) <= self._robot.scenario.sensors.range
        numbered = Landmarks(np.arange(1, len(landmarks) + 1), landmarks)
        return Truth(robot.pose.copy(), robot.motion, Tracks.exactly(people, near), numbered)
