"""Random scenarios to train the priors on: a building, a crowd, a robot and its lidar."""

from typing import Any

import numpy as np

Block = dict[str, Any]
_PRESETS = ("jackal", "tiago", "wheelchair", "turtlebot4")
_PLANNERS = ("orca", "sfm", "orca", "sfm", "orca")
_ATTITUDES = ("distracted", "absorbed", "distracted", "wary", "curious")


def scene(number: int) -> Block:
    """The scenario with this number. Successive numbers take each kind of building in turn."""
    rng = np.random.default_rng(number)
    world, crowd, start, goal = _BUILDINGS[number % len(_BUILDINGS)](rng)
    crowd |= {
        "model": "hsfm" if number % 7 == 6 else "calibrated",
        "attitude": {str(rng.choice(_ATTITUDES)): 0.15},
        "kind": {"runner": 0.05, "child": float(rng.choice([0, 0, 0.1]))},
    }
    robot = {"preset": str(rng.choice(_PRESETS, p=[0.35, 0.35, 0.15, 0.15])), "start": start, "goal": goal}
    sensors = {
        "detector": "lidar",
        "ids": False,
        "occlusion": "all",
        "latency": float(rng.choice([0, 0.05, 0.1])),
        "lidar": {"height": "torso" if rng.random() < 0.35 else "shin"},
        "odometry": {"scale_error": [-0.02, 0.02], "drift": [-0.01, 0.01]},
    }
    scenario = {"name": f"scene-{number}", "time_limit": 20, "planner": str(rng.choice(_PLANNERS))}
    return scenario | {"world": world, "crowd": crowd, "robot": robot, "sensors": sensors, "scene": {"enabled": False}}


def _box(left: float, right: float, bottom: float, top: float) -> Block:
    return {"x": [left, right], "y": [bottom, top]}


def _outline(*corners: tuple[float, float]) -> list[list[float]]:
    return [[*a, *b] for a, b in zip(corners, [*corners[1:], corners[0]], strict=True)]


def _room(length: float, width: float) -> list[list[float]]:
    return _outline((0, 0), (length, 0), (length, width), (0, width))


def _wandering(rng: np.random.Generator, area: Block, count: int) -> Block:
    waypoint, groups = area | {"wait": [0, int(rng.integers(2, 7))]}, [1, int(rng.choice([1, 1, 3]))]
    return {
        "count": count,
        "routes": [{"start": area, "waypoints": [waypoint], "then": "wander", "group_size": groups}],
    }


def _streams(area: Block, count: int, rate: float, *trips: tuple[Block, Block]) -> Block:
    """People walk each trip in both directions. `count` of them start within `area`."""
    both = [*trips, *(trip[::-1] for trip in trips)]
    return {
        "count": count,
        "routes": [{"start": area, "waypoints": [end], "then": "leave"} for _, end in both],
        "sources": [{"start": start, "waypoints": [end], "rate": rate} for start, end in both],
    }


def _layout(name: str) -> Any:
    def build(rng: np.random.Generator) -> tuple[Block, ...]:
        crowd = _wandering(rng, _box(1, 15, 1, 9), int(rng.integers(10, 17)))
        ends = [_box(0.6, 2.4, 1, 9), _box(13.6, 15.4, 1, 9)]
        crowd["routes"].append({"start": _box(1, 15, 1, 9), "waypoints": ends, "then": "wander"})
        return {"layout": name}, crowd, _box(2, 3, 3, 7), _box(13, 14, 3, 7)

    return build


def _furnished_hall(rng: np.random.Generator) -> tuple[Block, ...]:
    length, width = rng.uniform((10, 7), (16, 10)).round(1).tolist()
    spots = [(x, y) for x in np.arange(4, length - 3, 2.8) for y in np.arange(1.5, width - 1, 2.8)]
    objects = [
        {
            "label": "box",
            "position": (spot + rng.uniform(-0.3, 0.3, 2)).tolist(),
            "size": [*rng.uniform(0.5, 1.3, 2).tolist(), 1],
            "yaw": rng.uniform(0, 1.5),
        }
        for spot in rng.permutation(spots)[: rng.integers(2, 9)]
    ]
    crowd = _wandering(rng, _box(1, length - 1, 1, width - 1), int(rng.integers(8, 16)))
    ends = _box(1.5, 2, 2, width - 2), _box(length - 2, length - 1.5, 2, width - 2)
    return {"walls": _room(length, width), "objects": objects}, crowd, *ends


def _busy_hall(rng: np.random.Generator) -> tuple[Block, ...]:
    length, width = rng.uniform((13, 8), (19, 12)).round(1).tolist()
    across = _box(4, length - 4, 0.5, 0.5), _box(4, length - 4, width - 0.5, width - 0.5)
    along = _box(0.5, 0.5, 2, width - 2), _box(length - 0.5, length - 0.5, 2, width - 2)
    crowd = _streams(_box(4, length - 1, 1, width - 1), int(rng.integers(10, 22)), rng.uniform(0.3, 0.6), across, along)
    return {"walls": _room(length, width)}, crowd, _box(2, 3, 2, width - 2), _box(length - 3, length - 2, 2, width - 2)


def _corridor(rng: np.random.Generator) -> tuple[Block, ...]:
    length, width = rng.uniform((13, 2.4), (20, 4)).round(1).tolist()
    places = zip(rng.uniform(5, length - 5) + np.array([-1.5, 2]), (0.3, width - 0.3), strict=True)
    objects = [{"label": "cabinet", "position": [float(x), y], "size": [1, 0.5, 1]} for x, y in places]
    ends = _box(0.5, 0.5, 0.5, width - 0.5), _box(length - 0.5, length - 0.5, 0.5, width - 0.5)
    crowd = _streams(_box(3, length - 1, 0.5, width - 0.5), 7, rng.uniform(0.25, 0.45), ends)
    stops = _box(2, 2.5, 1, width - 1), _box(length - 2.5, length - 2, 1, width - 1)
    return {"walls": _room(length, width), "objects": objects}, crowd, *stops


def _two_rooms(rng: np.random.Generator) -> tuple[Block, ...]:
    length, width, door = rng.uniform((10, 5, 1.2), (15, 8, 1.9)).round(1).tolist()
    x, y = length * rng.uniform(0.4, 0.6), rng.uniform(1.2, width - 1.2 - door)
    piers = [[[x - 0.1, a], [x + 0.1, a], [x + 0.1, b], [x - 0.1, b]] for a, b in ((0, y), (y + door, width))]
    ends = _box(0.5, 0.5, 1, width - 1), _box(length - 0.5, length - 0.5, 1, width - 1)
    crowd = _streams(_box(1, length - 1, 1, width - 1), 5, rng.uniform(0.15, 0.3), ends)
    stops = _box(2, 2.5, 1.5, width - 1.5), _box(length - 2.5, length - 2, 1.5, width - 1.5)
    return {"walls": _room(length, width), "polygons": piers}, crowd, *stops


def _corner(rng: np.random.Generator) -> tuple[Block, ...]:
    size, width = rng.uniform((8, 2.2), (12, 3.4)).round(1).tolist()
    inner = size - width
    walls = _outline((0, 0), (size, 0), (size, size), (inner, size), (inner, width), (0, width))
    ends = _box(0.5, 0.5, 0.6, width - 0.6), _box(inner + 0.6, size - 0.6, size - 0.5, size - 0.5)
    crowd = _streams(_box(inner + 0.5, size - 0.5, 0.5, size - 1), 4, rng.uniform(0.25, 0.4), ends)
    return {"walls": walls}, crowd, _box(2, 2.5, 1, width - 1), _box(inner + 1, size - 1, size - 2.5, size - 2)


def _crossroads(rng: np.random.Generator) -> tuple[Block, ...]:
    arm, a, b = rng.uniform((5, 1.1, 1.1), (7, 1.8, 1.8)).round(1).tolist()
    half = [(-arm, -b), (-a, -b), (-a, -arm), (a, -arm), (a, -b), (arm, -b)]
    south, north = (_box(0.5 - a, a - 0.5, y, y) for y in (0.5 - arm, arm - 0.5))
    east = _box(arm - 0.5, arm - 0.5, 0.5 - b, b - 0.5)
    crowd = _streams(_box(0.5 - a, a - 0.5, 1 - arm, arm - 1), 4, 0.2, (south, north), (north, east))
    stops = _box(1.5 - arm, 2 - arm, -0.2, 0.2), _box(arm - 2, arm - 1.5, -0.2, 0.2)
    return {"walls": _outline(*half, *((-x, -y) for x, y in half))}, crowd, *stops


_BUILDINGS = (
    *map(_layout, ("office", "ward", "shop")),
    *(_furnished_hall, _busy_hall, _corridor, _two_rooms, _corner, _crossroads, _furnished_hall),
)
