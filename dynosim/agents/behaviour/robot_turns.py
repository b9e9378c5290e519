"""People take turns with an oncoming robot at a door or in a narrow passage.

They do not know its route, so they judge by its position and direction, and stop waiting when it makes no progress.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dynosim.agents.behaviour.narrows import find_gates
from dynosim.agents.behaviour.turns import escape_velocity
from dynosim.agents.bodies import gaps_to_robots
from dynosim.core.arrays import Floats, Ints, Records, compiled, set_row
from dynosim.core.geometry import distance_to_segment, length
from dynosim.core.records import RobotState
from dynosim.world.walls import MAX_CONTACTS, Walls, line_is_clear

_RANGE = 3.5  # metres from a passage, within which a person and the robot compete for it
_MAX_SIDESTEP = 1.5  # metres more for someone who waits, since stepping aside may lengthen their route
_PASSING_ROOM = 0.3  # metres of clearance that a person needs to pass the robot
_MAX_DOOR_DEPTH = 1.0  # metres; in a longer passage, the robot is expected to keep to one side
_ENTERED_DISTANCE = 0.5  # metres from a passage, within which a body counts as inside it
_MIN_MOVING_SPEED = 0.1  # m/s; a slower robot's direction is its heading
_MIN_EXPECTED_SPEED = 0.7  # m/s assumed for the robot's arrival, so that one that has stopped also gets a turn
_LEAD_TIME = 1.0  # seconds by which a person must be through before the robot arrives, to go first
_PATIENCE = 4.0  # seconds that people wait for a robot that makes no progress
_MIN_PROGRESS = 0.15  # metres towards the passage's exit that restart that wait
_MAX_SETBACK = 0.5  # metres; a robot that moves this far away has given up its turn
_RETRY_TIME = 10.0  # seconds before a person offers another turn to a robot that did not take the last
_STALL_TIME = 2.0  # seconds without progress, after which a person backs out of the passage
_LANE_CLEARANCE = 0.4  # metres between a waiting person and the robot's expected path
_LANE_POINTS = 16  # on each of the lane's two lines; they reach past `_RANGE`, so that people step aside, not back
_LANE_SPACING = 0.3  # metres between them


class RobotTurns:
    def __init__(self) -> None:
        self._last_moved: dict[int, float] = {}  # by robot

    def apply(
        self, bodies: Records, intents: Records, walls: Walls, robots: Sequence[RobotState], time: float, until: float
    ) -> None:
        """Call after `take_turns`. People who give way get a detour that lasts `until` the next call.

        Each person considers the nearest robot that is not parked.
        """
        states = []
        for number, robot in enumerate(robots):
            speed, heading = math.hypot(*robot.velocity), robot.pose[2]
            if speed > _MIN_MOVING_SPEED:
                self._last_moved[number], heading = time, math.atan2(robot.velocity[1], robot.velocity[0])
            states.append(np.array([*robot.pose[:2], math.cos(heading), math.sin(heading), speed, robot.radius]))
        parked = [time - self._last_moved.get(number, -math.inf) > _PATIENCE for number in range(len(robots))]
        nearest = (gaps_to_robots(bodies["position"], robots) + 2 * _RANGE * np.array(parked)[:, None]).argmin(axis=0)
        for number, state in enumerate(states):
            _give_way(bodies, intents, np.flatnonzero(nearest == number), walls, state, parked[number], time, until)


@compiled
def _give_way(
    bodies: Records,
    intents: Records,
    rows: Ints,
    walls: Walls,
    robot: Floats,
    is_parked: bool,
    time: float,
    until: float,
) -> None:
    """`robot` is x, y, direction x, direction y, speed and radius."""
    x, y, ahead_x, ahead_y, speed, radius = robot
    for person in rows:
        body, intent = bodies[person], intents[person]
        was_waiting, intent.waits_for_robot = intent.waits_for_robot, False
        walks = intent.arrival_distance >= 0 and body.speed > 0 and not intent.watches_robot
        if not (walks and body.heeds_robot) or length(x - body.position[0], y - body.position[1]) > 3 * _RANGE:
            continue
        passage = intents[person : person + 1].copy()[0]  # the person's own gates are for turns with other people
        first, last = _find_passage(body, passage, walls, radius, _RANGE + was_waiting * _MAX_SIDESTEP)
        if not passage.gate_count:
            continue
        near, far, angle = passage.first_gate, passage.last_gate, passage.octants[0] * math.pi / 4
        out_x, out_y = -math.cos(angle), -math.sin(angle)  # the robot's direction as it leaves the passage
        beyond = (x - near[0]) * out_x + (y - near[1]) * out_y
        distance = distance_to_segment(x, y, near[0], near[1], far[0], far[1])
        if distance > _RANGE or beyond > radius + _ENTERED_DISTANCE:
            continue
        remaining = length(near[0] + 2 * out_x - x, near[1] + 2 * out_y - y)  # to a point well past the exit
        advances, is_inside = remaining < intent.robot_remaining - _MIN_PROGRESS, distance < radius + _ENTERED_DISTANCE
        if not was_waiting:
            approaches = beyond < 0 and (far[0] - x) * ahead_x + (far[1] - y) * ahead_y > 0.7 * distance
            is_oncoming = (is_inside or approaches) and ahead_x * out_x + ahead_y * out_y > 0.3
            arrival = (distance - radius) / max(speed, _MIN_EXPECTED_SPEED)
            goes_first = is_parked or first < _ENTERED_DISTANCE or last / body.speed + _LEAD_TIME < arrival
            is_stalled = time - intent.stall_start > _STALL_TIME and first < 2 * _ENTERED_DISTANCE
            may_offer = advances or time >= intent.robot_retry_time
            if not (is_oncoming and may_offer) or (goes_first and not is_stalled):
                continue
            if not line_is_clear(walls, body.position[0], body.position[1], x, y, 0.0):
                continue
        if advances or not was_waiting:
            intent.robot_remaining, intent.robot_deadline = remaining, time + _PATIENCE
        if advances:
            intent.flow_time = time  # someone who waits for a moving robot is not stuck
        if time > intent.robot_deadline or remaining > intent.robot_remaining + _MAX_SETBACK:
            intent.robot_retry_time = time + _RETRY_TIME
            continue
        # The lane leads straight out of the passage and, once the robot is inside, also along its direction.
        points, keep = np.empty((2 * _LANE_POINTS, 5)), body.radius + radius + _LANE_CLEARANCE
        for k in range(_LANE_POINTS):
            along = k * _LANE_SPACING
            set_row(points, k, (near[0] + along * out_x, near[1] + along * out_y, out_x, out_y, keep))
            set_row(points, _LANE_POINTS + k, (x + along * ahead_x, y + along * ahead_y, ahead_x, ahead_y, keep))
        intent.detour[0], intent.detour[1] = escape_velocity(body, walls, points, (1 + is_inside) * _LANE_POINTS)
        intent.detour_until = intent.anchor_time = until
        intent.waits_for_robot, intent.waits, intent.has_turn = True, True, False


@compiled
def _find_passage(body: Any, intent: Any, walls: Walls, robot_radius: float, reach: float) -> tuple[float, float]:
    """As `find_gates`: a door too narrow to pass a robot in its middle, or a passage too narrow to pass it at all."""
    surfaces, width = np.empty((MAX_CONTACTS, 3)), 2 * (robot_radius + body.radius) + _PASSING_ROOM
    first, last = find_gates(body, intent, walls, width + 2 * body.radius, reach, surfaces)
    depth = length(intent.first_gate[0] - intent.last_gate[0], intent.first_gate[1] - intent.last_gate[1])
    if intent.gate_count and depth > _MAX_DOOR_DEPTH:
        return find_gates(body, intent, walls, width, reach, surfaces)
    return first, last
