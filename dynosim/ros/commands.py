"""The topic `cmd_vel`, in whichever of its two message types the other side uses, and a watchdog for it."""

import math
from collections.abc import Callable
from typing import Literal

from dynosim.core.records import Command
from dynosim.formats.logs.ros.message_fields import header
from dynosim.ros.bus import Bus, Qos
from dynosim.ros.config import NodeParameters, parse_twist

_TOPIC = "cmd_vel"
_PLAIN, _STAMPED = "geometry_msgs/Twist", "geometry_msgs/TwistStamped"
_CHECK_INTERVAL = 0.25  # seconds between looks at the other nodes' types
_RETURN_DELAY = 1.0  # seconds before going back to Twist, so that two of our nodes cannot keep swapping types


class CommandTopic:
    """DDS allows a process only one type for a topic. So this takes the type of the other nodes, and changes with it.

    TwistStamped wins where they differ, because a tool such as `ros2 topic echo` may have copied our initial Twist.
    """

    def __init__(
        self,
        bus: Bus,
        parameters: NodeParameters,
        follows: Literal["publishers", "subscribers"],
        handler: Callable[[Command], None] | None = None,
    ) -> None:
        """It publishes if it `follows` the subscribers, and subscribes if it has a `handler`."""
        self._bus, self._parameters, self._follows, self._handler = bus, parameters, follows, handler
        self._kind = _STAMPED if parameters.enable_stamped_cmd_vel else _PLAIN
        self._checked = self._stamped_seen = -math.inf
        self._open()

    def publish(self, command: Command) -> None:
        twist = {"linear": {"x": command.v, "y": command.lateral}, "angular": {"z": command.omega}}
        stamped = {"header": header(self._bus.now(), self._parameters.base_frame), "twist": twist}
        self._bus.publish(_TOPIC, stamped if self._kind == _STAMPED else twist)

    def match_type(self) -> None:
        """Call often, and outside a message's handler."""
        bus, now = self._bus, self._bus.wall()
        if now < self._checked + _CHECK_INTERVAL:
            return
        self._checked, kinds = now, bus.peer_types(_TOPIC, self._follows) & {_PLAIN, _STAMPED}
        if kinds != {_PLAIN}:
            self._stamped_seen = now
        if self._parameters.enable_stamped_cmd_vel is not None:
            if kinds and self._kind not in kinds:
                bus.warn(f"the {self._follows} of cmd_vel use {min(kinds)}; remove enable_stamped_cmd_vel")
        elif _STAMPED in kinds:
            self._switch_to(_STAMPED)
        elif now > self._stamped_seen + _RETURN_DELAY:
            self._switch_to(_PLAIN)

    def _switch_to(self, kind: str) -> None:
        if kind != self._kind:
            if self._follows == "subscribers":
                self.publish(Command())  # whoever still takes the old type must not keep the last command
            self._bus.close(_TOPIC)
            self._kind = kind
            self._open()
            self._bus.info(f"cmd_vel is {kind} from now on, as its {self._follows} have it")

    def _open(self) -> None:
        if self._follows == "subscribers":
            self._bus.advertise(_TOPIC, self._kind, Qos.LAST)
        if (handler := self._handler) is not None:
            self._bus.subscribe(_TOPIC, self._kind, lambda message: handler(parse_twist(message)), Qos.NEWEST)


class Watchdog:
    """A node for a base without a command timeout: it publishes zero whenever `cmd_vel` is silent for too long."""

    def __init__(self, bus: Bus) -> None:
        self._bus, self._parameters, self._heard = bus, NodeParameters.of(bus), bus.wall()
        self._is_moving = False
        self._topic = CommandTopic(bus, self._parameters, "subscribers", self._on_command)

    def run(self) -> None:
        self._bus.info("ready")
        while self._bus.running:
            self._bus.poll(self._parameters.timeout / 10)
            self.work()

    def work(self) -> None:
        self._topic.match_type()
        if self._bus.wall() > self._heard + self._parameters.timeout:
            if self._is_moving:
                self._bus.warn(f"stopping: no command for {self._parameters.timeout:g} s")
            self._on_command(Command())
            self._topic.publish(Command())

    def _on_command(self, command: Command) -> None:
        self._heard, self._is_moving = self._bus.wall(), command != Command()
