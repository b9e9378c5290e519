"""The window of a simulator that is driven over ROS. It only displays and pauses; the node controls the timing."""

import pygame

from dynosim.core.arrays import Floats
from dynosim.ros.bus import Bus
from dynosim.ros.sim_node import SimNode
from dynosim.viewer.drawing.stage import Stage
from dynosim.viewer.window.base import Window

_REDRAW_INTERVAL = 0.05  # seconds; trades a smooth picture against time for the node


class _Player:
    outcome = None

    def __init__(self, node: SimNode) -> None:
        self._node, self.frame = node, node.frame
        self.stage = Stage.of(node.episode.simulation, node.episode.seed)

    def attention(self, robot: int) -> Floats:
        return self._node.episode.attention(robot)

    def advance(self) -> None:
        if not self._node.episode.finished:
            self._node.step()
        self.frame = self._node.frame


def run_in_window(bus: Bus, node: SimNode) -> None:
    player = _Player(node)
    window, last_redraw = Window(player), 0.0
    try:
        while bus.running and window.is_open and not node.episode.finished:
            idle = _REDRAW_INTERVAL if window.paused else node.work()
            if player.frame is not node.frame:
                player.frame = node.frame
                window.painter.follow(node.frame)
            if bus.wall() > last_redraw + _REDRAW_INTERVAL:
                window.refresh(0.0)
                last_redraw, idle = bus.wall(), 0.0
            bus.poll(min(idle, _REDRAW_INTERVAL))
    finally:
        pygame.display.quit()
