"""Anti-aliased, translucent shapes, drawn in batches. pygame's lines have no alpha, and need one call each.

`pixels` is (height, width, 4) bytes. Coordinates are in pixels, and each shape has a colour of red, green and blue
from 0 to 255, and an opacity from 0 to 1.
"""

import math

import numpy as np

from dynosim.core.arrays import Floats, compiled, inlined
from dynosim.core.geometry import distance_to_segment, length

_SCANLINES = 3  # per row of pixels in a polygon; more gives smoother edges, and is slower


@inlined
def _blend(pixels: np.ndarray, row: int, column: int, colours: Floats, shape: int, coverage: float) -> None:
    opacity = colours[shape, 3] * min(coverage, 1.0)
    if opacity > 0.002:
        for channel in range(3):
            old = float(pixels[row, column, channel])
            pixels[row, column, channel] = int(old + opacity * (colours[shape, channel] - old) + 0.5)


@compiled
def _blend_run(row: np.ndarray, start: int, end: int, colours: Floats, coverage: float) -> None:
    """`_blend` for a run of whole pixels, with red and blue in one product so that the loop vectorises."""
    alpha = int(256 * colours[0, 3] * min(coverage, 1.0) + 0.5)
    red, green, blue = int(colours[0, 0] * alpha), int(colours[0, 1] * alpha), int(colours[0, 2] * alpha)
    new_red_blue = np.uint32(red + (blue << 16) + 0x800080)
    new_green = np.uint32((green + 0x80) << 8)
    old_weight = np.uint32(256 - alpha)
    run = row[start : end if alpha > 0 else start]
    for column in range(len(run)):
        reds_blues = np.uint32((run[column] & np.uint32(0xFF00FF)) * old_weight + new_red_blue) & np.uint32(0xFF00FF00)
        greens = np.uint32((run[column] & np.uint32(0xFF00)) * old_weight + new_green) & np.uint32(0xFF0000)
        run[column] = np.uint32(reds_blues | greens) >> np.uint32(8) | np.uint32(0xFF000000)


@compiled
def _pixel_range(low: float, high: float, size: int) -> range:
    if not low <= high:  # NaN
        return range(0, 0)
    return range(int(min(max(low, 0.0), size)), int(min(max(high + 1.0, 0.0), size)))


@compiled
def draw_lines(pixels: np.ndarray, segments: Floats, width: float, colours: Floats) -> None:
    """Lines with round ends. The joint between two consecutive translucent lines is blended only once."""
    reach, thinness = max(width, 1.0) / 2 + 0.5, min(width, 1.0)
    for i in range(len(segments)):
        x1, y1, x2, y2 = segments[i, 0], segments[i, 1], segments[i, 2], segments[i, 3]
        dx, dy = x2 - x1, y2 - y1
        is_joined = i > 0 and segments[i - 1, 2] == x1 and segments[i - 1, 3] == y1 and colours[i, 3] < 1.0
        for row in _pixel_range(min(y1, y2) - reach, max(y1, y2) + reach, pixels.shape[0]):
            y, left, right = row + 0.5, x1, x2
            if abs(dy) > 1e-6:
                left = x1 + dx * min(max((y - reach - y1) / dy, 0.0), 1.0)
                right = x1 + dx * min(max((y + reach - y1) / dy, 0.0), 1.0)
            for column in _pixel_range(min(left, right) - reach, max(left, right) + reach, pixels.shape[1]):
                coverage = reach - distance_to_segment(column + 0.5, y, x1, y1, x2, y2)
                if is_joined and coverage > 0:
                    last = distance_to_segment(column + 0.5, y, segments[i - 1, 0], segments[i - 1, 1], x1, y1)
                    coverage = min(coverage, 1.0) - max(reach - last, 0.0)
                _blend(pixels, row, column, colours, i, thinness * min(coverage, 1.0))


@compiled
def draw_ellipses(pixels: np.ndarray, shapes: Floats, outline: float, colours: Floats) -> None:
    """Rows of x, y, the two semi-axes and the angle. Filled if `outline` is 0, and else a ring that wide."""
    for i in range(len(shapes)):
        x, y, a, b = shapes[i, 0], shapes[i, 1], max(shapes[i, 2], 0.3), max(shapes[i, 3], 0.3)
        cos, sin, pad = math.cos(shapes[i, 4]), math.sin(shapes[i, 4]), outline / 2 + 1.0
        half_width, half_height = length(a * cos, b * sin) + pad, length(a * sin, b * cos) + pad
        interior = max(1.0 - pad / min(a, b), 0.0) ** 2
        for row in _pixel_range(y - half_height, y + half_height, pixels.shape[0]):
            for column in _pixel_range(x - half_width, x + half_width, pixels.shape[1]):
                dx, dy = column + 0.5 - x, row + 0.5 - y
                u, v = (dx * cos + dy * sin) * (1 / a), (dy * cos - dx * sin) * (1 / b)
                squared = u * u + v * v
                if squared <= interior:
                    _blend(pixels, row, column, colours, i, 0.0 if outline else 1.0)
                elif squared < (1.0 + pad / min(a, b)) ** 2:
                    level = math.sqrt(squared)
                    outside = (level - 1.0) * level / length(u / a, v / b)  # the distance to the rim, to first order
                    coverage = outline / 2 + 0.5 - abs(outside) if outline else 0.5 - outside
                    _blend(pixels, row, column, colours, i, coverage)


@compiled
def fill_polygon(pixels: np.ndarray, corners: Floats, colours: Floats) -> None:
    """Filled by the even-odd rule. Here `pixels` is (height, width), with each pixel one little-endian word."""
    low, high, width = math.inf, -math.inf, pixels.shape[1]
    for corner in range(len(corners)):
        low, high = min(low, corners[corner, 1]), max(high, corners[corner, 1])
    scans = _SCANLINES if colours[0, 3] > 0.2 else 1  # a faint fill needs no vertical anti-aliasing
    crossings, coverage_steps = np.empty(len(corners)), np.zeros(width + 2)
    for row in _pixel_range(low, high, pixels.shape[0]):
        first, last = width, 0
        for scan in range(scans):
            y, count = row + (scan + 0.5) / scans, 0
            for corner in range(len(corners)):
                x1, y1, x2, y2 = corners[corner - 1, 0], corners[corner - 1, 1], corners[corner, 0], corners[corner, 1]
                if (y1 > y) != (y2 > y):
                    x, slot = min(max(x1 + (y - y1) * (x2 - x1) / (y2 - y1), 0.0), width), count
                    while slot and crossings[slot - 1] > x:
                        crossings[slot], slot = crossings[slot - 1], slot - 1
                    crossings[slot], count = x, count + 1
            for index in range(count):
                column, sign = int(crossings[index]), (1 - 2 * (index % 2)) / scans
                coverage_steps[column] += sign * (1.0 - crossings[index] % 1.0)
                coverage_steps[column + 1] += sign * (crossings[index] % 1.0)
                first, last = min(first, column), max(last, column + 1)
        coverage, start = 0.0, first
        for column in range(first, last + 1):
            if coverage_steps[column] or column == last:
                _blend_run(pixels[row], start, min(column, width), colours, coverage)
                coverage, coverage_steps[column], start = coverage + coverage_steps[column], 0.0, column
