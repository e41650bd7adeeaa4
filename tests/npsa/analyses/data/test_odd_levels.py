"""Which low levels the first look warns of, and which it only notes."""

import numpy as np
import pandas as pd
import pytest

import npsa

TIMES = np.array([1, 2, 4, 8, 12.0])


def study(first_subject):
    """Eleven like subjects, after one whose levels are multiplied by these factors."""
    rng = np.random.default_rng(0)
    levels = 5 * np.exp(-0.1 * TIMES) * rng.lognormal(0, 0.15, (12, len(TIMES)))
    levels[0] *= first_subject
    design = pd.DataFrame({"time": [0, *TIMES], "dose": [100, *[None] * len(TIMES)], "dur": [0, *[None] * len(TIMES)]})
    return pd.concat(design.assign(id=id, out=[None, *row]) for id, row in enumerate(levels))


@pytest.mark.parametrize(
    ("factors", "count"),
    [([1, 1, 0.1, 1, 1], 1), ([1, 1, 1, 1, 0.1], 1), ([1, 1, 1, 1, 10], 1), ([0.001] * 5, 5)],
    ids=["in the middle", "the trough", "too high", "another unit"],
)
def test_a_slip_is_a_warning(factors, count):
    assert [each.kind for each in npsa.explore(study(factors)).warnings] == ["suspect_row"] * count


def test_fast_elimination_is_only_a_note():
    found = npsa.explore(study(np.exp(-0.3 * TIMES)))
    assert found.warnings == []
    assert sum("Fast elimination" in each for each in found.notes) == 2
