"""The mind's maps on latched topics, and the services that read, save and plan on them."""

import math
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.formats.logs.ros.message_fields import Fields, header
from dynosim.formats.logs.ros.messages import frame_name, planar_pose
from dynosim.formats.maps import write_map
from dynosim.mind.mind import Mind
from dynosim.planners.routes.flow_router import FlowRouter
from dynosim.ros import messages
from dynosim.ros.bus import Bus, Qos

_MAX_MAP_LOAD = 0.05  # of the node's time, since no tick runs while a map is built
_PLAN_SPACING = 0.1  # metres between the poses of a plan; path-following controllers expect dense poses
_MAX_GOAL_DISTANCE = 1000.0  # metres from the robot; a larger planning grid would not fit in memory


def parse_stamped_pose(header_: Any, pose: Any, frame: str, near: Floats | None = None) -> Floats:
    """A stamped pose as x, y and heading. Raises a ValueError unless it is in `frame`, and not too far from `near`."""
    if frame_name(header_.frame_id) not in ("", frame):
        raise ValueError(f"the pose is in the frame '{header_.frame_id}'; give it in '{frame}'")
    planar = planar_pose(pose.position, pose.orientation)
    if near is not None and math.dist(planar[:2], near[:2]) > _MAX_GOAL_DISTANCE:
        raise ValueError(f"the pose is over {_MAX_GOAL_DISTANCE:g} m from the robot")
    return planar


class MapServer:
    def __init__(self, bus: Bus, state: Callable[[], tuple[Mind, Floats]], frame: str, prefix: str, out: Path) -> None:
        """`state` returns the current mind and its pose. `prefix` goes before the topic `map`."""
        self._bus, self._state, self._frame, self._out = bus, state, frame, out
        self._interval, self._next_update = bus.parameter("map_update_interval", 2.0), -math.inf
        self._map_topic = f"{prefix}map"
        self._builders = {self._map_topic: self._grid, "flow": self._flow_cloud, "flow_markers": self._flow_arrows}
        self._outdated = set(self._builders)
        bus.advertise(self._map_topic, "nav_msgs/OccupancyGrid", Qos.LATCHED)
        bus.advertise("flow", "sensor_msgs/PointCloud2", Qos.LATCHED)
        bus.advertise("flow_markers", "visualization_msgs/MarkerArray", Qos.LATCHED)
        bus.serve("~/get_map", "nav_msgs/GetMap", lambda _: {"map": self._grid() or {"header": self._header()}})
        bus.serve("~/get_plan", "nav_msgs/GetPlan", self._plan)
        bus.serve("~/save_maps", "std_srvs/Trigger", self._save)

    def mark_outdated(self) -> None:
        self._outdated = set(self._builders)

    def publish(self) -> None:
        """Publish changed maps at intervals. A large map is slow, so updates go only to topics with a subscriber."""
        if (started := self._bus.wall()) < self._next_update:
            return
        for topic in sorted(self._outdated):
            if self._next_update == -math.inf or self._bus.subscriber_count(topic):
                self._outdated.remove(topic)
                if (fields := self._builders[topic]()) is not None:
                    self._bus.publish(topic, fields)
        self._next_update = self._bus.wall() + max(self._interval, (self._bus.wall() - started) / _MAX_MAP_LOAD)

    def _header(self) -> Fields:
        return header(self._bus.now(), self._frame)

    def _grid(self) -> Fields | None:
        occupancy = self._state()[0].occupancy()
        return None if occupancy is None else messages.occupancy_grid(self._header(), occupancy)

    def _flow_cloud(self) -> Fields | None:
        flow = self._state()[0].flow
        return None if flow is None else messages.flow_cloud(self._header(), messages.flow_components(flow.lookup()))

    def _flow_arrows(self) -> Fields | None:
        if (flow := self._state()[0].flow) is None:
            return None
        return messages.flow_arrows(self._header(), messages.flow_components(flow.lookup()), flow.model.cell)

    def _plan(self, request: Any) -> Fields:
        """An empty start means the robot's pose. An empty path in the reply means that there is no route."""
        mind, robot_pose = self._state()
        start, goal = (
            parse_stamped_pose(end.header, end.pose, self._frame, robot_pose) for end in (request.start, request.goal)
        )
        start = start if request.start.header.frame_id or start.any() else robot_pose
        corners = FlowRouter(mind.context).route(start[:2], goal[:2])
        points = np.empty((0, 2)) if corners is None else np.vstack([start[:2], corners])
        return {"plan": messages.path(self._header(), points, _PLAN_SPACING)}

    def _save(self, _: Any) -> Fields:
        """Save into a new numbered folder each time, so that nothing is replaced."""
        mind = self._state()[0]
        occupancy, flow = mind.occupancy(), mind.flow if mind.flow is not None and len(mind.flow) else None
        if occupancy is None and flow is None:
            return {"success": False, "message": "there is no map yet"}
        folder = next(path for number in count(1) if not (path := self._out.absolute() / f"{number:03d}").exists())
        try:
            if occupancy is not None:
                write_map(folder / "map.yaml", occupancy)
            if flow is not None:
                flow.save(folder / "flow.npz")
        except InputError as error:
            return {"success": False, "message": str(error)}
        return {"success": True, "message": str(folder)}
