"""What all plots share (the floor plan, the style and saving), and the charts that show no map."""

import base64
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from dynosim.core.arrays import Bools, Floats
from dynosim.core.errors import InputError
from dynosim.formats.files import atomic_path, check_writable
from dynosim.viewer.drawing import palette
from dynosim.viewer.drawing.annotations import door_leaves
from dynosim.viewer.fonts import drawing_text
from dynosim.world.world import World

_SUFFIXES = (".png", ".svg", ".pdf")
_WIDTH = 8.0  # inches, of a map figure
_COLOURS = (palette.INK, palette.ROBOT, palette.SKY, palette.PEOPLE, palette.ROUTE)  # the real data, then models
_QUANTILES = np.linspace(0, 1, 201)


def map_figure(
    world: World, points: Floats, title: str, *, margin: float = 1.0, axes: Axes | None = None
) -> tuple[Figure, Axes]:
    """The floor plan to scale, framed around `points`, on a new figure or on the user's `axes`."""
    points = points if len(points) else np.zeros((1, 2))
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    padding = np.maximum((high - low).max() / 3.5 - (high - low), 0) / 2  # limits the aspect ratio
    low, high = low - padding, high + padding
    aspect = (high[1] - low[1]) / (high[0] - low[0])
    if axes is None:
        axes = Figure(figsize=(_WIDTH, min(aspect, 0.9) * (_WIDTH - 0.7) + 1.35), layout="constrained").add_subplot()
    axes.set(facecolor=palette.FLOOR, aspect="equal", xlabel="x (m)", ylabel="y (m)")
    draw_world(axes, world)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    style_axes(axes, title)
    return cast(Figure, axes.figure), axes


def style_axes(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", color=palette.INK, fontsize=11, parse_math=False)
    axes.tick_params(colors=palette.WALL, labelsize=9)
    for spine in axes.spines.values():
        spine.set_color("#D5D8DC")


def add_legend(figure: Figure) -> None:
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=6, frameon=False, fontsize=9)


def check_figure_path(path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: end a picture's name in {', '.join(_SUFFIXES)}")
    check_writable(path, overwrite=overwrite)


def save_figure(figure: Figure, path: Path, *, overwrite: bool = False) -> None:
    check_figure_path(path, overwrite=overwrite)
    with atomic_path(path, overwrite=overwrite) as temporary, drawing_text(figure):
        figure.savefig(temporary, dpi=150, bbox_inches="tight")


def png_base64(figure: Figure, dpi: int) -> str:
    image = io.BytesIO()
    with drawing_text(figure):
        figure.savefig(image, format="png", dpi=dpi, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()


def draw_world(axes: Axes, world: World, width: float = 2.5) -> None:
    if (occupancy := world.occupancy) is not None:
        draw_grid(axes, occupancy.blocked, occupancy.resolution, occupancy.origin, [palette.FLOOR, palette.WALL])
    axes.add_collection(PolyCollection(world.polygons, color=palette.WALL))
    walls = list(world.thin_walls.reshape(-1, 2, 2))
    axes.add_collection(LineCollection(walls, color=palette.WALL, linewidth=width, capstyle="projecting"))


def draw_doors(axes: Axes, doors: Floats, kinds: Sequence[str], is_open: Bools | None = None) -> None:
    leaves = door_leaves(doors, np.zeros(len(doors), bool) if is_open is None else is_open)
    for kind, colour in palette.DOORS.items():
        if len(own := leaves[np.array([each == kind for each in kinds], bool)]):
            lines = list(own.reshape(-1, 2, 2))
            axes.add_collection(LineCollection(lines, color=colour, linewidth=3.5, label=f"{kind} door", zorder=3))


def draw_grid(
    axes: Axes, cells: np.ndarray, resolution: float, origin: Floats, colours: list[str], **style: Any
) -> None:
    """`cells` holds indices into `colours`. `origin` is the pose of the lower-left corner."""
    axes.imshow(
        cells,
        cmap=ListedColormap(colours),
        vmin=0,
        vmax=len(colours) - 1,
        origin="lower",
        extent=(0, cells.shape[1] * resolution, 0, cells.shape[0] * resolution),
        transform=Affine2D().rotate(origin[2]).translate(*origin[:2]) + axes.transData,
        **style,
    )


def wall_points(world: World) -> Floats:
    """The wall ends that a figure should include. None of an occupancy map, which may be far larger than the data."""
    return world.segments.reshape(-1, 2) if world.occupancy is None else np.empty((0, 2))


def plot_distributions(samples: Mapping[str, Mapping[str, Floats]], labels: Mapping[str, str], title: str) -> Figure:
    """A panel of cumulative distributions for each measure in `labels`. The first of `samples` is the real one."""
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", color=palette.INK, parse_math=False)
    panels, lines = figure.subplots(2, len(labels) // 2 + 1, sharey=True).ravel(), {}
    for axes, (name, label) in zip(panels, labels.items(), strict=False):
        x_max = 0.1
        for index, (model, measures) in enumerate(samples.items()):
            if measures[name].any():
                values, width = np.quantile(measures[name], _QUANTILES), 1.6 if index else 3.0
                (lines[model],) = axes.plot(values, _QUANTILES, color=_COLOURS[index % len(_COLOURS)], linewidth=width)
                x_max = max(x_max, 1.1 * values[-11])  # the 95th percentile, so that outliers do not set the scale
        axes.set(xlabel=label, xlim=(0, x_max), ylim=(0, 1))
        style_axes(axes, "")
    for axes in panels[:: len(panels) // 2]:
        axes.set_ylabel("Share below")
    for axes in panels[len(labels) :]:
        axes.axis("off")
    shown = [model for model in samples if model in lines]
    panels[-1].legend([lines[model] for model in shown], shown, loc="center", frameon=False)
    return figure


def plot_losses(training: Sequence[float], validation: Sequence[float], name: str) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, epochs = figure.add_subplot(xlabel="epoch", ylabel="loss"), np.arange(1, len(training) + 1)
    axes.plot(epochs, training, color=palette.ROBOT, label="training")
    axes.plot(epochs, validation, color=palette.PEOPLE, label="validation")
    axes.plot(epochs[np.argmin(validation)], min(validation), "o", color=palette.DANGER, label="exported")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend(frameon=False)
    style_axes(axes, name)
    return figure
