"""A dosing table's harms, and the remedies that it offers for its conditions."""

import pandas as pd
import pytest

import npsa

PAPER = pd.DataFrame({"parameter": ["cl", "v"], "median": [4, 50], "cv": ["30%", "20%"]})


def dosing_table(**options):
    options = {"targets": ["trough >= 5"], "regimens": ["1000 q12h"], "draws": 100, **options}
    return npsa.dosing_table(PAPER, model="one_comp_iv_cl", **options)


def test_a_limit_that_is_written_in_place_of_the_harm_is_warned_of():
    assert "`toxic=['peak > 40']`" in " ".join(dosing_table(toxic=["peak < 40"]).warnings)


@pytest.mark.parametrize("harm", ["peak > 40", "minimum < 1"])
def test_a_usual_harm_is_not(harm):
    assert "LOW value" not in " ".join(dosing_table(toxic=[harm]).warnings)


def test_the_examples_for_a_harm_that_cannot_be_read_point_upwards():
    with pytest.raises(npsa.InputError, match="peak > 40") as raised:
        dosing_table(toxic=["40"])
    assert "<" not in str(raised.value)


def test_a_missing_mic_is_asked_for_under_this_commands_own_keyword():
    with pytest.raises(npsa.InputError) as raised:
        dosing_table(targets=["auc24/mic >= 400"])
    assert raised.value.options == ("mic", "mic_distribution")
