"""The ranges that a library model gets from the data, and what a paper's table derives from such a model."""

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa.analyses.publication.derived import DerivedQuantities
from npsa.engine.pooled_fit import pooled_fit
from npsa.engine.ranges import ranges_around
from pkmodels.library import COMPARTMENT_MODELS

TIMES = np.array([0.5, 1, 2, 3, 4, 6, 8, 12, 24, 48])


def oral_study(lags, times=TIMES, ka=1.0, ke=0.1):
    """A subject for each lag, with a volume of 20 and no noise."""
    rows = []
    for number, lag in enumerate(lags):
        since = (times - lag).clip(0)
        levels = 5 * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))
        rows.append((number, 0, 100, None))
        rows += [(number, time, None, level) for time, level in zip(times, levels, strict=True)]
    return pd.DataFrame(rows, columns=["id", "time", "dose", "out"])


def ranges_of(study, name="one_comp_bolus_cl"):
    return ranges_around(pooled_fit(npsa.read_data(study), is_absorbed=True), COMPARTMENT_MODELS[name], with_lag=True)


def test_the_pooled_fit_finds_a_shared_compartment():
    pooled = pooled_fit(npsa.read_data(oral_study([0, 0])), is_absorbed=True)
    assert (pooled.ka, pooled.cl, pooled.v) == pytest.approx((1, 2, 20), rel=1e-3)
    assert pooled.peak_time == pytest.approx(np.log(10) / 0.9, rel=1e-3)


def test_subjects_who_are_first_sampled_late_do_not_lengthen_the_lag():
    late = oral_study([0.7] * 20, times=np.array([24.0, 48]))
    study = pd.concat([oral_study([0.7] * 4), late.assign(id=late.id + 4)])
    assert 0.7 < ranges_of(study)["tlag"][1] < 4


def test_a_long_lag_before_a_sharp_peak_is_in_range():
    ranges = ranges_of(oral_study([2.5, 3.5, 4.5, 5.5], ka=4, ke=0.7))
    for name, truth in {"tlag": 5.5, "ka": 4, "cl": 14, "v": 20}.items():
        assert ranges[name][0] < truth < ranges[name][1], name


@pytest.mark.parametrize("name", ["two_comp_transit_mm", "three_comp_zero_order_cl"])
def test_ranges_follow_the_units(name):
    study = oral_study([0.3, 0.7, 1.2])
    in_hours = ranges_of(study, name)
    in_minutes = ranges_of(study.assign(time=study.time * 60, out=study.out * 1000), name)
    factors = {"tlag": 60, "mtt": 60, "d1": 60, "ka": 1 / 60, "vmax": 1 / 60, "km": 1000}
    for key, bounds in in_hours.items():
        factor = factors.get(key, 1e-3 if key.startswith("v") else 1e-3 / 60)
        assert in_minutes[key] == pytest.approx(np.multiply(bounds, factor), rel=0.1), key  # They are rounded.


@pytest.mark.parametrize(
    ("name", "point", "expected"),
    [
        ("one_comp_transit_cl", {"mtt": 5, "ka": 1, "cl": 2, "v": 20}, [10 * np.log(2), 2, 20]),
        ("one_comp_zero_order_cl", {"d1": 5, "cl": 2, "v": 20}, [10 * np.log(2), 2, 20]),
        ("one_comp_bolus_mm", {"ka": 1, "vmax": 10, "km": 5, "v": 20}, []),
    ],
)
def test_absorption_is_no_part_of_what_is_derived_and_saturation_has_no_clearance(name, point, expected):
    study = oral_study([0, 1])
    run = npsa.evaluate(study, npsa.read_model(name, data=study), points=pd.DataFrame([{**point, "prob": 1}]))
    derived = DerivedQuantities(npsa.read_population(run)).values(np.array([list(point.values())], float))
    assert list(derived) == ["half-life", "clearance", "volume at steady state"][: len(expected)]
    assert [values[0] for values in derived.values()] == pytest.approx(expected)
