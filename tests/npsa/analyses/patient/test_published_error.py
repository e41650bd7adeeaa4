"""Whether the SD of a level follows the prediction or the observation, and who may say so."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import npsa
from npsa import InputError

from helpers import data, model
from ward import AUC, HISTORY, MODEL, POPULATION, advise, flowing, level, posterior, treated


def exact_trough(observed, sd_of):
    """The posterior mean of the level that was measured, on a grid."""
    z = np.linspace(-7, 7, 281)
    first, second = np.meshgrid(z, z)
    cl = 4 * np.exp(np.sqrt(np.log1p(0.3**2)) * first)
    v = 50 * np.exp(np.sqrt(np.log1p(0.2**2)) * second)
    predicted = level(cl, v, 71.5, HISTORY)
    weights = norm.pdf(first) * norm.pdf(second) * norm.pdf(observed, predicted, 0.5 + 0.15 * sd_of(predicted))
    return np.average(predicted, weights=weights)


@pytest.mark.parametrize(
    ("stated", "asked", "used"),
    [
        ("", None, "prediction"),
        ("", "observation", "observation"),
        (" / SD_FROM=observation", None, "observation"),
        (" / sd from observation", "prediction", "prediction"),
    ],
)
def test_a_published_error_follows_the_prediction_unless_told_otherwise(stated, asked, used):
    expected = exact_trough(34, lambda predicted: predicted if used == "prediction" else 34)
    advice = advise(treated(34), text=MODEL + stated, sd_from=asked, **AUC)
    cl, v, weights = posterior(advice)
    assert weights @ level(cl, v, 71.5, HISTORY) == pytest.approx(expected, rel=0.005)
    forecast = npsa.forecast(POPULATION, data(treated(34)), model=model(MODEL + stated), given="all", sd_from=asked)
    assert forecast.table["mean"][0] == pytest.approx(expected, rel=0.01)
    assert all(f"is taken from the {used}" in flowing(each) for each in (advice, forecast))


def test_a_fit_takes_the_model_files_word_too(tmp_path):
    study = data(treated())
    points = pd.DataFrame({"cl": [4.0], "v": [50.0], "prob": [1.0]})
    stated = npsa.evaluate(study, model(f"{MODEL} / SD_FROM=prediction"), points, out=tmp_path, report=False)
    assert stated.log_likelihood == npsa.evaluate(study, model(MODEL), points, sd_from="prediction").log_likelihood
    assert npsa.load(tmp_path).settings["sd_from"] == "prediction"


@pytest.mark.parametrize(
    ("line", "words"),
    [("SD_FROM=both", "must be SD_FROM=prediction or"), ("SD_FROM=prediction / SD_FROM=prediction", "given twice")],
)
def test_a_bad_statement_of_the_error_is_refused(line, words):
    with pytest.raises(InputError, match=words):
        model(f"{MODEL} / {line}")


def test_the_more_toxic_a_level_the_smaller_the_dose():
    aim = {"measure": "auc24", "target": 500, "interval": 12, "same_dose": True}
    amounts = [advise(treated(trough), **aim).table.dose[0] for trough in (10, 25, 50, 80, 120)]
    assert amounts == sorted(amounts, reverse=True)
