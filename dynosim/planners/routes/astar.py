"""A* on an 8-connected grid, without cutting corners, and the flow costs that it adds."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import length
from dynosim.flow import costs
from dynosim.flow.lookup import Lookup
from dynosim.planners.settings import RouteSettings
from dynosim.world.grid import Grid

_DIRECTIONS = 8  # of the grid's moves
_MOVES = ((0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1))  # (row, column), anticlockwise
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
    # A cost of 0 means "not reached", since the system allocates zeroed memory lazily.
    costs = np.zeros((rows, columns))
    arrived_by = np.zeros((rows, columns), np.int8)
    closed = np.zeros((rows, columns), np.bool_)
    frontier = [(0.0, start[0] * columns + start[1])]
    while frontier:
        row, column = divmod(heapq.heappop(frontier)[1], columns)
        if (row, column) == goal:
            return _backtrack(arrived_by, start, goal), costs[row, column]
        if closed[row, column]:
            continue
        closed[row, column] = True
        for move in range(len(_MOVES)):
            to_row, to_column = row + _MOVES[move][0], column + _MOVES[move][1]
            if not (0 <= to_row < rows and 0 <= to_column < columns) or closed[to_row, to_column]:
                continue
            if math.isinf(weights[to_row, to_column] + weights[row, to_column] + weights[to_row, column]):
                continue
            flow_cost = costmap.table[to_row // costmap.stride, to_column // costmap.stride, move]
            cost = costs[row, column] + (weights[to_row, to_column] + flow_cost) * (_ROOT_2 if move % 2 else 1.0)
            if costs[to_row, to_column] == 0.0 or cost < costs[to_row, to_column]:
                costs[to_row, to_column], arrived_by[to_row, to_column] = cost, move
                down, across = abs(goal[0] - to_row), abs(goal[1] - to_column)
                to_go = max(down, across) + (_ROOT_2 - 1.0) * min(down, across)
                heapq.heappush(frontier, (cost + to_go, to_row * columns + to_column))
    return np.empty((0, 2), np.int64), math.inf


@compiled
def _backtrack(arrived_by: np.ndarray, start: tuple[int, int], goal: tuple[int, int]) -> Ints:
    cells = [goal]
    while cells[-1] != start:
        row, column = cells[-1]
        move = _MOVES[arrived_by[row, column]]
        cells.append((row - move[0], column - move[1]))
    return np.array(cells[::-1])
