"""The chosen polynomial is near every pair, and above 0 wherever a level may go."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.polynomial import polyval

from npsa import InputError
from npsa.analyses.data.assay import COEFFICIENTS, assay_fit
from pkmodels.notes import stops_and_warnings

WIDE = np.array([0.1, 0.3, 1, 3, 10, 30, 100])


def fitted(levels, sds):
    """The chosen polynomial's coefficients, its row of the table, and the warnings."""
    found = assay_fit(pd.DataFrame({"concentration": levels, "sd": sds}))
    [chosen] = found.polynomials.query("chosen").to_dict("records")
    # The user copies them as they are printed.
    coefficients = [float(f"{chosen[name]:.4g}") for name in COEFFICIENTS]
    return coefficients, chosen, stops_and_warnings(found.warnings)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
@pytest.mark.parametrize(
    ("levels", "sds"),
    [
        ([2, 6, 12, 25, 50], [0.05, 0.26, 0.57, 1.24, 2.6]),
        ([5, 10, 20], [0.1, 0.6, 1.6]),
        (WIDE, 0.05 * WIDE),
        (WIDE, 0.1 * WIDE**0.5),
        (WIDE, 0.02 * WIDE**1.4),
        ([0, 2, 4, 8, 12], [0.6, 0.4, 0.45, 0.8, 1.7]),
    ],
)
def test_the_choice_is_near_every_pair(levels, sds, unit):
    levels = unit * np.array(levels)
    sds = unit * np.array(sds)
    coefficients, chosen, warnings = fitted(levels, sds)
    ratios = polyval(levels, coefficients) / sds
    assert max(ratios.max(), 1 / ratios.min()) == pytest.approx(chosen["worst_ratio"], rel=0.01)
    assert chosen["worst_ratio"] < 2
    assert polyval(np.linspace(0, 3 * levels.max(), 5000), coefficients).min() > 0
    assert not warnings


def test_noisy_pairs_give_back_the_true_assay():
    rng = np.random.default_rng(0)
    true = 0.01 + 0.05 * WIDE
    for _ in range(20):
        replicates = rng.normal(0, true, (20, len(WIDE)))
        coefficients, _, _ = fitted(WIDE, replicates.std(axis=0, ddof=1))
        assert np.abs(np.log(polyval(WIDE, coefficients) / true)).max() < np.log(2)


def test_a_mistyped_pair_is_named():
    with pytest.raises(InputError, match=r"over 4 times off the SD of .*40 at 4 \(line 4\)"):
        fitted([1, 2, 4, 8, 16, 32], [0.1, 0.2, 40, 0.8, 1.6, 3.2])
    _, _, [warning] = fitted([1, 2, 4, 4, 8, 16, 32], [0.1, 0.2, 0.4, 1.6, 0.8, 1.6, 3.2])
    assert "1.6 at 4 (line 5)" in warning


def test_the_units_of_the_pairs():
    found = assay_fit(pd.DataFrame({"Conc (mg/L)": [1, 10], "SD (%)": [20, 5]}))
    assert found.pairs["sd"].tolist() == [0.2, 0.5]
    with pytest.raises(InputError, match="CONC is in mg/L, and SD in ng/mL"):
        assay_fit(pd.DataFrame({"Conc (mg/L)": [1, 10], "SD (ng/mL)": [200, 500]}))
