"""The only path from the true state to an observation."""

from dataclasses import replace

import numpy as np

from dynosim.core.records import Landmarks, Observation, People, RobotState, Tracks, Truth
from dynosim.sensors.objects import ObjectSensor
from dynosim.sensors.suite import Sensors
from dynosim.sim.simulation import Simulation


class Sensing:
    """All of the robot's inputs from one simulation: sensors, spoken sentences and the arm's feedback."""

    def __init__(self, simulation: Simulation, seed: int) -> None:
        scenario, self._simulation = simulation.scenario, simulation
        assert scenario.robot
        self._sensors = Sensors(
            scenario.sensors, simulation.floor_plan, simulation.landmarks, holonomic=scenario.robot.holonomic, seed=seed
        )
        self._object_sensor = None
        if scenario.has_scene_graph:
            self._object_sensor = ObjectSensor(scenario.sensors.objects, simulation.floor_plan.walls, seed)

    def observe(self) -> Observation:
        simulation, robot, world_objects = self._simulation, self._simulation.robot, self._simulation.world_objects
        assert robot
        self._sensors.furnish(simulation.world, world_objects.objects)
        observation = self._sensors.observe(simulation.time, robot, simulation.people)
        time, robot, people = self._sensors.sensed  # the other inputs have the same latency
        objects = None
        if self._object_sensor is not None:
            objects = self._object_sensor.observe(time, robot.pose, world_objects.objects, world_objects.looks, people)
        sentences, world_objects.pending_sentences = tuple(world_objects.pending_sentences), []
        manipulated, simulation.manipulated = simulation.manipulated, None
        truth = self._truth(robot, people) if simulation.scenario.perception == "oracle" else None
        return replace(observation, objects=objects, sentences=sentences, manipulated=manipulated, truth=truth)

    def _truth(self, robot: RobotState, people: People) -> Truth:
        landmarks = self._simulation.landmarks
        near = np.hypot(*(people.positions - robot.pose[:2]).T) <= self._simulation.scenario.sensors.range
        numbered = Landmarks(np.arange(1, len(landmarks) + 1), landmarks)
        return Truth(robot.pose.copy(), robot.motion, Tracks.exactly(people, near), numbered)
