"""Problems with known answers, from Pmetrics and from real studies."""

import pandas as pd
import pytest

import npsa

import independent
from helpers import ROOT, binomial_logit, model

VORICONAZOLE = (independent.voriconazole, (0.02, 0.1))
# The voriconazole maxima are this project's own; the reference table's are 0.5 to 0.8 lower.
PROBLEMS = [
    ("rifapentine", "observation", -215.7092, independent.oral, (0.02, 0.05, -0.0002)),
    ("theophylline", "observation", -140.8328, independent.oral, (0.2, 0.05)),
    ("bimodal_ke", "observation", 172.4459, independent.steady_infusion, (0, 0.1)),
    ("phenobarbital", "observation", -426.4359, independent.weighed_bolus, (0.5, 0.05)),
    ("voriconazole", "observation", 1156.6843, *VORICONAZOLE),
    ("voriconazole_varied", "prediction", 1359.6893, *VORICONAZOLE),
]


@pytest.mark.parametrize(
    ("name", "sd_from", "best", "predict", "assay"), PROBLEMS, ids=[f"{p[0]}-{p[1]}" for p in PROBLEMS]
)
def test_the_default_fit_reaches_the_maximum(reference, tmp_path, name, sd_from, best, predict, assay):
    data = reference / name / "data.csv"
    result = npsa.fit(data, reference / name / "model.txt", sd_from=sd_from, out=tmp_path, report=False)
    theta = pd.read_csv(tmp_path / "theta.csv")
    assert result.converged
    assert result.log_likelihood > best - 0.02
    recomputed = independent.log_likelihood(data, theta, predict, assay, result.gamma[0], sd_from)
    assert result.log_likelihood == pytest.approx(recomputed, abs=1e-4)


def test_warfarin(reference):
    result = npsa.fit(reference / "warfarin/data.csv", ROOT / "datasets/indirect_response.txt")
    assert (result.converged, len(set(result.gamma))) == (True, 2)
    assert result.log_likelihood == pytest.approx(-843.9826, abs=0.05)


@pytest.fixture
def rifapentine(reference):
    return model((reference / "rifapentine/model.txt").read_text().replace("G=5", "G=2.415478498124186"))


def test_pmetrics_stored_run(reference, rifapentine):
    folder = reference / "rifapentine"
    result = npsa.evaluate(folder / "data.csv", rifapentine, folder / "stored_run/theta.csv")
    assert -2 * result.log_likelihood == pytest.approx(440.165681, abs=1e-4)


def test_pmetrics_predictions_at_the_mean_point(reference, rifapentine):
    stored = reference / "rifapentine/stored_run"
    theta = pd.read_csv(stored / "theta.csv")
    mean = (theta.prob @ theta.drop(columns="prob")).to_frame().T
    found = npsa.predict(reference / "rifapentine/data.csv", rifapentine, mean)
    both = pd.read_csv(stored / "op.csv", dtype={"id": str}).merge(found, on=["id", "time"])
    assert len(both) >= 139
    assert both.pred.to_numpy() == pytest.approx(both.pop_mean.to_numpy(), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "best", "pmetrics"),
    [(*PROBLEMS[k][:3:2], value) for k, value in enumerate([-216.4598, -140.8365, 171.7656, -426.4409])],
)
def test_npag_ends_near_pmetrics(reference, name, best, pmetrics):
    result = npsa.fit(reference / name / "data.csv", reference / name / "model.txt", method="npag")
    assert pmetrics - 1.5 < result.log_likelihood < best + 0.002


@pytest.mark.parametrize("method", ["hybrid", npsa.NPSA(t0=1, nt=4)], ids=["hybrid", "npsa"])
def test_toxo(reference, method):
    result = npsa.fit(reference / "toxo/data.csv", binomial_logit("rainfall"), method=method)
    assert result.log_likelihood == pytest.approx(-73.3071, abs=0.002)
    assert result.fixed["beta"] == pytest.approx(0.29, abs=0.02)
