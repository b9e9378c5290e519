import itertools

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.layouts import any_layout, office


@pytest.mark.parametrize("seed", range(9))
def test_a_disc_that_fits_the_narrowest_passage_gets_everywhere(seed):
    layout, rng = any_layout(seed, narrowest=0.9), np.random.default_rng(seed)
    grid = layout.cluttered.grid(0.6)
    regions = ndimage.label(grid.clearance > 0.39)[0]
    rows, columns = grid.cells(np.array([layout.free_point(rng) for _ in range(30)])).T
    assert len(set(regions[rows, columns])) == 1
    assert regions[rows[0], columns[0]] not in (0, regions[0, 0])  # and it cannot get out


def test_an_offices_doors_are_as_wide_as_asked_and_its_tour_is_clear():
    layout = office(3, door=0.8, blocks=(2, 2))
    assert [layout.world.clearance(door) for door in layout.doors] == pytest.approx([0.4] * 24)
    assert all(layout.cluttered.line_is_clear(a, b, 0.49) for a, b in itertools.pairwise(layout.tour))
