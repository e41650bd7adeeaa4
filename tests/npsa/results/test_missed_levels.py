"""Levels that no curve of a fit comes near."""

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa.results.run import is_sound

from helpers import ONE_COMPARTMENT, bolus_study, model

WITH_GAMMA = f"{ONE_COMPARTMENT} / #Err / G=1 / 0.1, 0.1, 0, 0"


def with_levels_before_the_dose(levels):
    """The first subjects each have one of these levels an hour before their dose."""
    study = bolus_study(10)
    study["time"] += 1
    early = pd.DataFrame({"id": [f"s{number}" for number in range(len(levels))], "time": 0.0, "out": levels})
    return pd.concat([early, study]).sort_values(["id", "time"])


@pytest.mark.parametrize("method", ["hybrid", "lognormal"])
def test_levels_before_any_dose_are_named_unless_they_are_noise(method):
    run = npsa.fit(with_levels_before_the_dose([4.0, 0.1, 3.0]), model(WITH_GAMMA), method=method, threads=1)
    [warning] = [each for each in run.warnings if "before any dose" in each]
    assert "subject s0: OUT of 4 " in warning
    assert "(subject s2)" in warning
    assert "s1" not in warning
    assert not is_sound(run)
    assert is_sound(
        npsa.fit(with_levels_before_the_dose([0.1, -0.1, 0.2]), model(WITH_GAMMA), method=method, threads=1)
    )


def test_a_baseline_may_come_before_any_dose():
    study = with_levels_before_the_dose([0.0] * 10)
    study["out"] += 3
    with_baseline = model(WITH_GAMMA.replace("X(1)/V", "X(1)/V + 3"))
    assert not npsa.fit(study, with_baseline, method="lognormal", threads=1).warnings


def test_a_subject_that_heavy_tails_give_up_on_takes_away_the_verdict():
    study = bolus_study(12, times=(0.5, 1, 2))
    # No volume in the range gives levels so high.
    study["out"] = np.where(study["id"] == "s4", 6 * study["out"], study["out"])
    narrow = model(WITH_GAMMA.replace("V, 1, 100", "V, 14, 100"))
    run = npsa.fit(study, narrow, method="lognormal", residual_error="student", threads=1)
    assert any("curve of subject s4 is over 3 times off" in warning for warning in run.warnings)
    assert not is_sound(run)
