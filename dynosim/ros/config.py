"""The configuration that both nodes share: the scenario's sensors, the parameters, and the topics of TF."""

import math
from dataclasses import dataclass
from typing import Any

from dynosim.core.errors import InputError
from dynosim.core.records import Command
from dynosim.ros.bus import Bus
from dynosim.sim.scenarios.loading import load_scenario
from dynosim.sim.scenarios.scenario import Scenario

TF_MESSAGE = "tf2_msgs/TFMessage"


@dataclass(frozen=True, slots=True)
class NodeParameters:
    """ROS parameters. Where Nav2 or slam_toolbox has the same parameter, the name is the same."""

    map_frame: str = "map"
    odom_frame: str = "odom"
    base_frame: str = "base_link"
    enable_stamped_cmd_vel: bool | None = None  # None: the type that the other nodes use
    timeout: float = 0.5  # seconds without a message before the robot is stopped

    @classmethod
    def of(cls, bus: Bus) -> "NodeParameters":
        return cls(**{name: bus.parameter(name, getattr(cls(), name)) for name in cls.__dataclass_fields__})


def tf_topics(bus: Bus) -> list[str]:
    """The namespace's own TF topic, as Nav2 and the TurtleBot 4 use it, and then the global one."""
    if not bus.has("tf2_msgs"):
        return []
    return ["/tf"] if bus.resolve("tf") == bus.resolve("/tf") else ["tf", "/tf"]


def parse_twist(message: Any) -> Command:
    """A Twist or a TwistStamped. Raises a ValueError unless it is finite."""
    twist = getattr(message, "twist", message)
    if not math.isfinite(twist.linear.x + twist.linear.y + twist.angular.z):
        raise ValueError("the velocity is not finite")
    return Command(twist.linear.x, twist.angular.z, twist.linear.y)


def adapt_for_ros(scenario: Scenario, *, detections: bool) -> Scenario:
    """Enable the lidar. With `detections`, people come from the topic of that name, and otherwise from the scan."""
    if scenario.robot is None:
        raise InputError(f"{scenario.name}: has no robot; add a 'robot' block")
    changes: dict[str, Any] = {
        "sensors.lidar.enabled": True,
        "sensors.ids": False,
        "sensors.detector": "ideal" if detections else "lidar",
    }
    return load_scenario(scenario, changes)
