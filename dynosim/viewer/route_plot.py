"""A picture of a path on a map."""

import numpy as np
from matplotlib.figure import Figure

from dynosim.planners.grid_path import GridPath
from dynosim.viewer import palette
from dynosim.viewer.figures import add_legend, map_figure
from dynosim.world.world import World


def plot_route(world: World, route: GridPath, name: str) -> Figure:
    extent = np.vstack([world.segments.reshape(-1, 2), route.path])
    figure, axes = map_figure(world, extent, f"{name}: {route.length:.2f} m", margin=0.0)
    axes.plot(*route.path.T, color=palette.ROBOT, linewidth=2, label="path")
    axes.plot(*route.path[0], "o", color=palette.ROBOT, markeredgecolor="white", markersize=9, label="start")
    axes.plot(*route.path[-1], "*", color=palette.DANGER, markeredgecolor="white", markersize=16, label="goal")
    add_legend(figure)
    return figure
