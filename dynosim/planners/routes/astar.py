"""A* on an 8-connected grid, without cutting corners, and the flow costs that it adds."""

import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled, inlined
from dynosim.core.geometry import length
from dynosim.flow import costs
from dynosim.flow.lookup import Lookup
from dynosim.planners.settings import RouteSettings
from dynosim.world.grid import Grid

_DIRECTIONS = 8  # of the grid's moves
# (row, column), anticlockwise
_MOVES = np.array([(0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)])
_CLOSED = -1
_ROOT_2 = math.sqrt(2.0)


class FlowCostmap(NamedTuple):
    """The flow cost per metre, which is added to the length, in blocks of `stride` × `stride` cells."""

    table: Floats  # [row, column, move], moves anticlockwise from along the grid's rows
    stride: int
    side: float  # of a block, in metres
    origin: Floats

    @classmethod
    def none(cls) -> "FlowCostmap":
        return cls(np.zeros((1, 1, _DIRECTIONS)), 1 << 30, 1e9, np.zeros(3))

    @classmethod
    def over(cls, grid: Grid, flow: Lookup, settings: RouteSettings, max_speed: float = math.inf) -> "FlowCostmap":
        stride = max(int(max(flow.cell / 2, 0.25) / grid.resolution + 1e-9), 1)
        rows, columns = (math.ceil(cells / stride) for cells in grid.clearance.shape)
        blocks = np.indices((rows, columns)).reshape(2, -1).T
        centres = Grid(grid.clearance, stride * grid.resolution, grid.origin).centres(blocks)
        headings = grid.origin[2] + np.arange(_DIRECTIONS) * math.tau / _DIRECTIONS
        table = settings.flow_weight * costs.per_metre(flow, settings.flow_cost, centres, headings, max_speed)
        return cls(table.reshape(rows, columns, _DIRECTIONS), stride, stride * grid.resolution, grid.origin)


@compiled
def line_cost(costmap: FlowCostmap, x1: float, y1: float, x2: float, y2: float) -> float:
    """The length of a straight line plus its flow cost."""
    cos, sin, distance = math.cos(costmap.origin[2]), math.sin(costmap.origin[2]), length(x2 - x1, y2 - y1)
    move = (math.atan2(y2 - y1, x2 - x1) - costmap.origin[2]) / math.tau * _DIRECTIONS % _DIRECTIONS
    pieces, total = int(2 * distance / costmap.side) + 1, 0.0
    for piece in range(pieces):
        x = x1 + (piece + 0.5) / pieces * (x2 - x1) - costmap.origin[0]
        y = y1 + (piece + 0.5) / pieces * (y2 - y1) - costmap.origin[1]
        row = min(max(int((y * cos - x * sin) / costmap.side), 0), costmap.table.shape[0] - 1)
        column = min(max(int((x * cos + y * sin) / costmap.side), 0), costmap.table.shape[1] - 1)
        before = costmap.table[row, column, int(move) % _DIRECTIONS]
        after = costmap.table[row, column, (int(move) + 1) % _DIRECTIONS]
        total += before + move % 1.0 * (after - before)
    return distance * (1.0 + total / pieces)


@compiled
def astar(weights: Floats, costmap: FlowCostmap, start: tuple[int, int], goal: tuple[int, int]) -> tuple[Ints, float]:
    """The cheapest path as (row, column) cells, and its cost in cells; no cells if there is none.

    A step costs its length times the weight and flow cost of the cell that it enters. Weights are at least 1,
    which keeps the octile heuristic admissible, and infinite where a cell is blocked.
    """
    rows, columns = weights.shape
    costs, arrived_by = np.empty((rows, columns)), np.empty((rows, columns), np.int8)
    costs[start] = 0.0
    # The frontier is a binary heap from slot 1. A cell's slot is 0 before it enters, and `_CLOSED` once it has left.
    slots = np.zeros(rows * columns, np.int32)
    keys, cells, size = np.empty(rows * columns + 2), np.empty(rows * columns + 2, np.int32), 1
    _rise(keys, cells, slots, 1, 0.0, start[0] * columns + start[1])
    has_flow = costmap.table.size > _DIRECTIONS or costmap.table.any()
    while size:
        row, column = divmod(cells[1], columns)
        if (row, column) == goal:
            return _backtrack(arrived_by, start, goal), costs[row, column]
        size -= 1
        _pop(keys, cells, slots, size)
        for move in range(_DIRECTIONS):
            to_row, to_column = row + _MOVES[move, 0], column + _MOVES[move, 1]
            cell = to_row * columns + to_column
            if not (0 <= to_row < rows and 0 <= to_column < columns) or slots[cell] == _CLOSED:
                continue
            if weights[to_row, to_column] + weights[row, to_column] + weights[to_row, column] == math.inf:
                continue
            flow_cost = costmap.table[to_row // costmap.stride, to_column // costmap.stride, move] if has_flow else 0.0
            cost = costs[row, column] + (weights[to_row, to_column] + flow_cost) * (_ROOT_2 if move % 2 else 1.0)
            if not slots[cell] or cost < costs[to_row, to_column]:
                costs[to_row, to_column], arrived_by[to_row, to_column] = cost, move
                down, across = abs(goal[0] - to_row), abs(goal[1] - to_column)
                to_go = max(down, across) + (_ROOT_2 - 1.0) * min(down, across)
                size += not slots[cell]
                _rise(keys, cells, slots, slots[cell] or size, cost + to_go, cell)
    return np.empty((0, 2), np.int64), math.inf


@inlined
def _rise(keys: Floats, cells: np.ndarray, slots: np.ndarray, slot: int, key: float, cell: int) -> None:
    """Put a cell in the heap at `slot`, or above it. Equal keys are in the order of their cells."""
    while slot > 1 and (key < keys[slot >> 1] or (key == keys[slot >> 1] and cell < cells[slot >> 1])):
        keys[slot], cells[slot], slots[cells[slot >> 1]] = keys[slot >> 1], cells[slot >> 1], slot
        slot >>= 1
    keys[slot], cells[slot], slots[cell] = key, cell, slot


@inlined
def _pop(keys: Floats, cells: np.ndarray, slots: np.ndarray, size: int) -> None:
    """Close the first cell, which leaves `size` of them. The gap sinks to the bottom, and the last cell fills it."""
    first, slot = cells[1], 1
    while 2 * slot <= size:
        left, right = 2 * slot, min(2 * slot + 1, size)
        child = left + ((keys[right] < keys[left]) | ((keys[right] == keys[left]) & (cells[right] < cells[left])))
        keys[slot], cells[slot], slots[cells[child]] = keys[child], cells[child], slot
        slot = child
    _rise(keys, cells, slots, slot, keys[size + 1], cells[size + 1])
    slots[first] = _CLOSED


@compiled
def _backtrack(arrived_by: np.ndarray, start: tuple[int, int], goal: tuple[int, int]) -> Ints:
    cells = [goal]
    while cells[-1] != start:
        row, column = cells[-1]
        move = _MOVES[arrived_by[row, column]]
        cells.append((row - move[0], column - move[1]))
    return np.array(cells[::-1])
