"""Forecast paths that slide along walls instead of crossing them."""

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import length
from dynosim.world.walls import Walls, cast_ray, nearest_wall

_BRUSHING = 0.12  # metres between a wall and the centre of someone who slides along it


@compiled
def keep_off_walls(walls: Walls, starts: Floats, paths: Floats) -> None:
    """Make `paths` (N, S, H, 2) from `starts` (N, 2) slide along the walls that they would cross, in place."""
    for person in range(len(paths)):
        first_room = nearest_wall(walls, starts[person, 0], starts[person, 1], 2.0, walls.members, 0)[0]
        least = min(_BRUSHING, first_room)
        for sample in range(paths.shape[1]):
            x, y, room = starts[person, 0], starts[person, 1], first_room
            for step in range(paths.shape[2]):
                dx, dy = paths[person, sample, step, 0] - x, paths[person, sample, step, 1] - y
                if length(dx, dy) > room - least:
                    room, wall_x, wall_y = nearest_wall(walls, x, y, 1.0, walls.members, 0)
                    if length(dx, dy) > room - least:
                        dx, dy = _slide(walls, x, y, dx, dy, x - wall_x, y - wall_y, room - least)
                x, y, room = x + dx, y + dy, room - length(dx, dy)
                paths[person, sample, step, 0], paths[person, sample, step, 1] = x, y


@compiled
def _slide(
    walls: Walls, x: float, y: float, dx: float, dy: float, out_x: float, out_y: float, room: float
) -> tuple[float, float]:
    """A stride without the part that the nearest wall, `room` away, stops; and short of any other wall."""
    away = length(out_x, out_y)
    if away > 0:  # not for NaN, which says that no wall is near
        stopped = min((dx * out_x + dy * out_y) / away + max(room, 0.0), 0.0)
        dx, dy = dx - stopped * out_x / away, dy - stopped * out_y / away
    stride = max(length(dx, dy), 1e-9)
    free = cast_ray(walls, x, y, dx / stride, dy / stride, stride + _BRUSHING) - _BRUSHING
    share = min(max(free / stride, 0.0), 1.0)
    return share * dx, share * dy
