"""A bounded sample of a cell's observations, by priority sampling (Duffield, Lund and Thorup, 2007).

Each observation has a weight, and a priority of weight / uniform. Keeping the highest priorities is Vitter's
uniform reservoir while weights are equal. It stays unbiased when old weights decay, and when two cells merge.
"""

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled

# The columns of a sample. DX and DY are its offset from the cell's centre, in metres.
HEADING, SPEED, DX, DY, WEIGHT, PRIORITY = range(6)
COLUMNS = 6


@compiled
def insert(heaps: Floats, filled: Ints, cells: Ints, samples: Floats) -> None:
    """Push each sample onto its cell's min-heap of priorities. A full heap drops its lowest priority."""
    capacity = heaps.shape[1]
    for sample in range(len(cells)):
        cell, priority = cells[sample], samples[sample, PRIORITY]
        if filled[cell] < capacity:
            row = filled[cell]
            filled[cell] += 1
            while row and heaps[cell, (row - 1) // 2, PRIORITY] > priority:
                for column in range(COLUMNS):
                    heaps[cell, row, column] = heaps[cell, (row - 1) // 2, column]
                row = (row - 1) // 2
        elif priority > heaps[cell, 0, PRIORITY]:
            row, child = 0, 1
            while child < capacity:
                if child + 1 < capacity and heaps[cell, child + 1, PRIORITY] < heaps[cell, child, PRIORITY]:
                    child += 1
                if heaps[cell, child, PRIORITY] >= priority:
                    break
                for column in range(COLUMNS):
                    heaps[cell, row, column] = heaps[cell, child, column]
                row, child = child, 2 * child + 1
        else:
            continue
        for column in range(COLUMNS):
            heaps[cell, row, column] = samples[sample, column]


@compiled
def weighted_samples(heap: Floats, filled: int) -> Floats:
    """The samples, weighted to represent all observations. The weights sum to the effective sample size."""
    samples = np.empty((filled, COLUMNS))
    threshold = heap[0, PRIORITY] if filled == len(heap) else 1e-30
    total, squares = 0.0, 0.0
    for row in range(filled):
        for column in range(COLUMNS):
            samples[row, column] = heap[row, column]
        samples[row, WEIGHT] = max(samples[row, WEIGHT], threshold)
        total, squares = total + samples[row, WEIGHT], squares + samples[row, WEIGHT] ** 2
    for row in range(filled):
        samples[row, WEIGHT] *= total / squares
    return samples
