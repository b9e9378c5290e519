"""A thin wrapper around an rclpy node, so that the other modules can be read and tested without ROS."""

import array
import math
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from enum import Enum
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Literal, TypeVar, cast

import numpy as np

from dynosim.core.errors import InputError
from dynosim.formats.logs.ros.message_fields import Fields

Value = TypeVar("Value", bound=bool | float | str | None)

_REQUIRED_PACKAGES = (
    "rclpy",
    "geometry_msgs",
    "nav_msgs",
    "rosgraph_msgs",
    "sensor_msgs",
    "std_srvs",
    "visualization_msgs",
)
_WARNING_INTERVAL = 5.0  # seconds before the same warning is logged again, so that it does not flood the log
_MAX_MESSAGES_PER_POLL = 200  # messages in one poll, so that a flood cannot starve the caller


class Qos(Enum):
    """Depth, reliable, latched. Reliable publishers and best-effort subscribers are compatible with any peer."""

    RELIABLE = 10, True, False
    LAST = 1, True, False
    LATCHED = 1, True, True
    NEWEST = 1, False, False
    SENSOR = 100, False, False
    STATIC_TF = 100, True, True


def require_ros() -> None:
    if missing := [name for name in _REQUIRED_PACKAGES if find_spec(name) is None]:
        raise InputError(
            f"this needs ROS 2, and Python finds no {missing[0]}; install ROS 2 (apt install ros-jazzy-ros-base), "
            "source /opt/ros/jazzy/setup.bash, and run dynosim with that Python version (see docs/ros.md)"
        )


class Bus:
    """Types are named as 'nav_msgs/Path'. Messages come in as ROS's own objects, and go out as nested dictionaries."""

    def __init__(self, node: Any) -> None:
        self.running = True  # a signal sets this to False
        self._node, self._executor = node, import_module("rclpy.executors").SingleThreadedExecutor()
        self._executor.add_node(node)
        self._publishers: dict[str, Any] = {}
        self._subscriptions: dict[str, Any] = {}
        self._warned: dict[str, float] = {}
        self._handled = 0

    def has(self, package: str) -> bool:
        return find_spec(package) is not None

    def parameter(self, name: str, default: Value) -> Value:
        """A `default` of None is for a flag that may stay unset."""
        any_type = import_module("rcl_interfaces.msg").ParameterDescriptor(dynamic_typing=True, read_only=True)
        value = self._node.declare_parameter(name, default, any_type).value
        value = float(value) if type(value) is int and isinstance(default, float) else value
        example = False if default is None and value is not None else default
        if not isinstance(value, type(example)) or (isinstance(value, float) and not 0 < value < math.inf):
            raise InputError(f"the parameter {name} cannot be {value!r}; give a value such as {str(example).lower()}")
        return cast(Value, value)

    def advertise(self, topic: str, kind: str, qos: Qos = Qos.RELIABLE) -> None:
        self._publishers[topic] = self._node.create_publisher(_ros_type(kind), topic, _qos_profile(qos))

    def publish(self, topic: str, fields: Fields) -> None:
        publisher = self._publishers[topic]
        publisher.publish(_fill_message(publisher.msg_type(), fields))

    def subscriber_count(self, topic: str) -> int:
        return int(self._publishers[topic].get_subscription_count())

    def subscribe(self, topic: str, kind: str, handler: Callable[[Any], None], qos: Qos = Qos.RELIABLE) -> None:
        """If `handler` raises a ValueError, the message is dropped with a warning."""

        def callback(message: Any) -> None:
            self._handled += 1
            try:
                handler(message)
            except ValueError as error:
                self.warn(f"dropped a message on {topic}: {error}")

        self._subscriptions[topic] = self._node.create_subscription(_ros_type(kind), topic, callback, _qos_profile(qos))

    def close(self, topic: str) -> None:
        """Stop publishing and subscribing, so that the topic can be opened with another type."""
        if topic in self._publishers:
            self._node.destroy_publisher(self._publishers.pop(topic))
        if topic in self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.pop(topic))

    def resolve(self, topic: str) -> str:
        """The topic's full name, after the namespace and remapping."""
        return str(self._node.resolve_topic_name(topic))

    def peer_types(self, topic: str, role: Literal["publishers", "subscribers"]) -> set[str]:
        """The types with which other nodes publish the topic, or subscribe to it."""
        node = self._node
        find = node.get_publishers_info_by_topic if role == "publishers" else node.get_subscriptions_info_by_topic
        own = node.get_name(), node.get_namespace()
        return {
            end.topic_type.replace("/msg/", "/") for end in find(topic) if (end.node_name, end.node_namespace) != own
        }

    def serve(self, name: str, kind: str, handler: Callable[[Any], Fields]) -> None:
        """If `handler` fails, the caller gets an empty response, and the node keeps running."""

        def callback(request: Any, response: Any) -> Any:
            try:
                return _fill_message(response, handler(request))
            except Exception as error:
                self.warn(f"{name} failed: {error}")
                return response

        self._node.create_service(_ros_type(kind, "srv"), name, callback)

    def poll(self, timeout: float) -> None:
        """Wait up to `timeout` seconds for a message, then handle all that have arrived."""
        self._executor.spin_once(max(timeout, 0.0))
        idle = 0
        for _ in range(_MAX_MESSAGES_PER_POLL):
            before = self._handled
            self._executor.spin_once(0.0)
            idle = 0 if self._handled > before else idle + 1
            if idle == 2:  # one idle spin may have handled an internal message of rclpy, such as /clock
                break

    def now(self) -> float:
        """The node's time: the system time, or /clock with `use_sim_time`."""
        return float(self._node.get_clock().now().nanoseconds * 1e-9)

    def wall(self) -> float:
        return time.monotonic()

    def info(self, text: str) -> None:
        self._node.get_logger().info(text)

    def warn(self, text: str) -> None:
        if self.wall() > self._warned.get(text, -math.inf) + _WARNING_INTERVAL:
            self._warned = dict(list(self._warned.items())[-100:]) | {text: self.wall()}
            self._node.get_logger().warning(text)

    def flush(self) -> None:
        """Wait briefly for the last messages, such as a stop command, to be delivered."""
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(import_module("rclpy.duration").Duration(seconds=0.2))


@contextmanager
def open_bus(name: str, ros_arguments: Sequence[str] = ()) -> Iterator[Bus]:
    """Signals only clear `running`. rclpy's own handler would shut down before a last stop command is sent."""
    require_ros()
    with ExitStack() as cleanup:
        try:
            rclpy = import_module("rclpy")
            no_handlers = import_module("rclpy.signals").SignalHandlerOptions.NO
            rclpy.init(args=[name, *ros_arguments], signal_handler_options=no_handlers)
            cleanup.callback(rclpy.try_shutdown)
            node = rclpy.create_node(name)
        except ImportError as error:
            raise InputError(f"rclpy cannot be loaded; use the Python that your ROS was built for ({error})") from None
        except Exception as error:  # rclpy's errors have no common base class
            raise InputError(f"ROS cannot start; check --ros-args ({error!s:.300})") from None
        cleanup.callback(node.destroy_node)
        bus = Bus(node)
        cleanup.callback(bus.flush)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            previous = signal.signal(number, lambda *_: setattr(bus, "running", False))
            cleanup.callback(signal.signal, number, previous)
        yield bus


@cache
def _ros_type(kind: str, module: str = "msg") -> Any:
    package, name = kind.split("/")
    return getattr(import_module(f"{package}.{module}"), name)


def _qos_profile(qos: Qos) -> Any:
    policies, (depth, reliable, latched) = import_module("rclpy.qos"), qos.value
    return policies.QoSProfile(
        depth=depth,
        reliability=policies.ReliabilityPolicy["RELIABLE" if reliable else "BEST_EFFORT"],
        durability=policies.DurabilityPolicy["TRANSIENT_LOCAL" if latched else "VOLATILE"],
    )


def _fill_message(message: Any, fields: Fields) -> Any:
    for name, value in fields.items():
        current = getattr(message, name)
        if isinstance(value, dict):
            _fill_message(current, value)
        elif isinstance(current, array.array):  # copied as bytes for speed: a map has millions of cells
            setattr(message, name, array.array(current.typecode, np.asarray(value, current.typecode).tobytes()))
        elif isinstance(current, np.ndarray):
            current[:] = value
        elif isinstance(current, list):
            kind = _ros_type(message.get_fields_and_field_types()[name].removeprefix("sequence<").removesuffix(">"))
            current.extend(_fill_message(kind(), item) for item in value)
        else:
            setattr(message, name, type(current)(value))
    return message
