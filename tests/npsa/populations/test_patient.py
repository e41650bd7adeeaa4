"""A patient's posterior."""

import npsa

from helpers import ONE_COMPARTMENT, bolus_study, model


def test_the_patients_sd_from_is_not_held_against_the_levels_of_the_study():
    """A level of 0 has no SD of its own under a purely proportional error. The fit took the prediction's."""
    study = bolus_study(6)
    study["out"] = study["out"].clip(lower=0.01)
    study.loc[study.index[-1], "out"] = 0
    proportional = model(f"{ONE_COMPARTMENT} / #Err / G=1! / 0, 0.3, 0, 0 / SD_FROM=prediction")
    run = npsa.fit(study, proportional)
    options = {"targets": ["trough = 2"], "start": 8, "interval": 8, "population": "support"}
    assert npsa.dose(run, study[:3], sd_from="observation", **options).table.dose.iloc[0] > 0
