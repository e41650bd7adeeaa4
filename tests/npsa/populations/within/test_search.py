"""What the data choose, against simulated truths and closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import npsa
from benchmarks.ward_patients import Ward
from benchmarks.wards import WARDS, scores
from io_pmetrics.models.reader import parse_model
from npsa.inputs.smooth_request import AS_FITTED, SmoothRequest
from npsa.likelihood.residual_error import ResidualError
from npsa.populations.within.design import visible_kinds
from npsa.populations.within.hypotheses import SD_PRIOR
from npsa.populations.within.level_scale import LevelScale
from npsa.populations.within.search import _has_absorbed_doses, _Search
from npsa.populations.within.sites import Normal, weighed
from npsa.results.smooth import kept_smooth
from pkmodels.variation import LEFT_TO_THE_DATA, sd_of

from helpers import data, model


def smooth_run(rows, text, points):
    """The smooth population needs only a rough start, so given points take the place of a fit."""
    run = npsa.evaluate(rows, text, pd.DataFrame(points).assign(prob=1))
    npsa.population(run, threads=1)
    return run


def ward_run(ward, subjects, rng):
    return smooth_run(ward.data(rng, subjects), parse_model(ward.text.encode(), "model.txt"), ward.draw(10, rng))


def test_drift_and_blunders_are_found_and_forecasts_are_then_near_the_best():
    ward = replace(WARDS["both"], drift_sd=0.35, blunder_share=0.06)
    rng = np.random.default_rng(1)
    run = ward_run(ward, 70, rng)
    record = kept_smooth(run)
    [term] = record.within_subjects.terms
    assert (term.quantity, term.kind) == ("cl", "drift")
    assert term.sd == pytest.approx(0.35, rel=0.3)
    assert 0.03 < record.error.blunder_share < 0.13
    assert record.held_out_gain > 20
    assert len(record.groups) == 1
    found = scores(run, ward.new_patients(60, rng, draws=20_000))
    assert found["covers"] > 0.8
    assert found["error"] < 1.15


def test_two_groups_are_not_taken_for_variation():
    record = kept_smooth(ward_run(WARDS["two-groups"], 50, np.random.default_rng(1)))
    assert record.variation.empty
    assert record.held_out_gain is None


def study_of_visits(visit_sd, subjects, visits, samples):
    """The logarithms of some levels, which are sums of normal terms for subject, visit and sample, and their record."""
    rng = np.random.default_rng(2)
    logs = rng.normal(0, 0.3, (subjects, 1, 1)) + rng.normal(0, visit_sd, (subjects, visits, 1))
    logs = logs + rng.normal(0, 0.1, (subjects, visits, samples))
    rows = []
    for subject, visit in np.ndindex(subjects, visits):
        rows.append((subject, 4 if visit else 1, 0, 100, None))
        rows += [(subject, 0, 1 + k, None, 5 * np.exp(logs[subject, visit, k])) for k in range(samples)]
    text = "#Pri / V, 1, 400 / #Sec / Ke = 0 / #Out / Y(1) = X(1)/V / #Err / G=0.2 / 0, 1, 0, 0 / FAMILY=lognormal"
    table = pd.DataFrame(rows, columns=["id", "evid", "time", "dose", "out"])
    return logs, kept_smooth(smooth_run(table, model(text), {"v": [20.0]}))


def test_variation_between_visits_is_that_of_an_analysis_of_variance():
    subjects, visits, samples = 40, 3, 2
    logs, record = study_of_visits(0.25, subjects, visits, samples)
    of_samples = logs.var(axis=2, ddof=1).mean()
    of_visit_means = logs.mean(axis=2).var(axis=1, ddof=1).mean()
    variance = of_visit_means - of_samples / samples
    degrees_of_freedom = subjects * (visits - 1)
    limits = (
        degrees_of_freedom * of_visit_means / stats.chi2.ppf([0.975, 0.025], degrees_of_freedom) - of_samples / samples
    )
    [row] = record.variation.to_dict("records")
    assert row["kind"] == "visits"
    assert row["sd"] == pytest.approx(np.sqrt(variance), rel=0.04)
    assert [sd_of(row["low"]), sd_of(row["high"])] == pytest.approx(np.sqrt(limits), rel=0.05)
    assert record.gamma == pytest.approx([np.sqrt(of_samples)], rel=0.05)


@pytest.mark.parametrize(("visit_sd", "subjects", "visits"), [(0.05, 100, 3), (0.15, 12, 2)])
def test_the_evidence_for_a_term_between_visits_is_that_of_quadrature(visit_sd, subjects, visits, monkeypatch):
    gain_of = _Search._gain_of
    evidences = []

    def recording(search, term, *fits):
        gain = gain_of(search, term, *fits)
        evidences.append(gain - search._log_odds_of(term))
        return gain

    monkeypatch.setattr(_Search, "_gain_of", recording)
    samples = 2
    logs, _ = study_of_visits(visit_sd, subjects, visits, samples)

    def likelihood(sd):
        """That of the mean squares within and between visits, averaged over the SD of a sample."""
        sample_variances = np.geomspace(0.04, 0.3, 300)[:, None] ** 2
        within = (logs.var(axis=2, ddof=1).mean(), subjects * visits * (samples - 1), sample_variances)
        expected_between = sd**2 + sample_variances / samples
        between = (logs.mean(axis=2).var(axis=1, ddof=1).mean(), subjects * (visits - 1), expected_between)
        densities = [
            stats.chi2.pdf(square, degrees, scale=mean / degrees) for square, degrees, mean in (within, between)
        ]
        return (densities[0] * densities[1]).mean(axis=0)

    prior_sds = stats.lognorm.ppf((np.arange(4000) + 0.5) / 4000, SD_PRIOR.log_sd, scale=SD_PRIOR.median)
    exact = np.log(likelihood(prior_sds).mean() / likelihood(0.0)[0])
    assert 1 < exact < 8
    assert evidences[-1] == pytest.approx(exact, abs=0.7)


def test_variation_between_visits_is_not_taken_for_a_drift_that_mimics_it():
    ward = Ward(has_visits=True, visit_clearance_sd=0.3)
    record = kept_smooth(ward_run(ward, 40, np.random.default_rng(1)))
    # So small a study may give some of the variance to bioavailability, which explains much the same.
    assert set(record.variation["kind"]) == {"visits"}
    assert "cl" in record.within_subjects.quantities


def test_an_output_of_the_other_sign_has_the_same_error_and_a_fixed_sd_stays():
    rng = np.random.default_rng(3)
    rows = []
    for subject in range(15):
        true = 20 * np.exp(rng.normal(0, 0.3)) * np.exp(-0.3 * np.arange(1, 13, 2))
        rows.append((subject, 0, 100, None, None))
        for time, level in zip(range(1, 13, 2), true, strict=True):
            rows += [(subject, time, None, rng.normal(level, 0.12 * level), 1)]
            rows += [(subject, time, None, rng.normal(level, 2), 2)]
    table = pd.DataFrame(rows, columns=["id", "time", "dose", "out", "outeq"])
    errors = []
    for sign in (1, -1):
        outputs = f"Y(1) = {sign}*X(1)/V / Y(2) = {sign}*X(1)/V"
        text = f"#Pri / V, 1, 40 / #Sec / Ke = 0.3 / #Out / {outputs} / #Err / G=1 / 1, 0, 0, 0 / G=1! / 2, 0, 0, 0"
        run = smooth_run(table.assign(out=sign * table["out"]), model(text), {"v": [5.0]})
        errors.append(kept_smooth(run).error)
    for error in errors:
        assert error.unknowns["gamma_1"] == pytest.approx(0.12, rel=0.25)
        assert (error.scales[1].value, error.assays[1].coefficients) == (1, (2, 0, 0, 0))
    assert errors[1].unknowns == pytest.approx(errors[0].unknowns, rel=0.05)


@pytest.mark.parametrize(
    ("blocks", "duration", "is_absorbed"),
    [
        ("#Out / Y(1) = X(1)", 0, False),
        ("Ka, 1, 2 / #Out / Y(1) = X(2)", 0, True),
        ("Ka, 1, 2 / #Out / Y(1) = X(2)", 1, False),
    ],
)
def test_bioavailability_can_drift_only_if_a_dose_is_absorbed(blocks, duration, is_absorbed):
    study = data(f"id,time,dose,dur,out / 1,0,100,{duration},. / 1,2,.,.,1")
    assert _has_absorbed_doses(model(f"#Pri / Ke, 0.1, 1 / {blocks} / #Err / G=1 / 1, 0, 0, 0"), study) == is_absorbed


def test_a_study_of_under_ten_subjects_is_taken_as_it_is_fitted():
    left_to_the_data = SmoothRequest(LEFT_TO_THE_DATA)
    assert left_to_the_data.for_study_of(10) == left_to_the_data
    assert left_to_the_data.for_study_of(9) == AS_FITTED


@pytest.mark.parametrize("forecast_sd", [0.02, 0.5])
@pytest.mark.parametrize("tails", ["FAMILY=normal", "FAMILY=student", "BLUNDERS=0.05"])
def test_a_sample_is_weighed_against_its_forecast_as_by_quadrature(tails, forecast_sd):
    levels = np.array([9.0, 12.0, 16.0])
    recorded = data(" / ".join(["id,time,dose,out", "1,0,1,.", *(f"1,{k + 1},.,{y}" for k, y in enumerate(levels))]))
    text = f"#Pri / Ke, 0.1, 1 / #Out / Y(1) = X(1) / #Err / G=1 / 0.1, 0.1, 0, 0 / SD_FROM=prediction / {tails}"
    error = ResidualError.of(recorded, model(text))
    scale = LevelScale.of(error)
    forecasts = Normal(scale.of_levels(np.full(3, 10.0)), np.full(3, forecast_sd**2))

    grid = forecasts.means + forecast_sd * np.linspace(-8, 8, 4001)[:, None]
    true = scale.levels(grid)
    joint = np.exp(error.families[0].log_density(levels, true, 0.1 + 0.1 * true))
    joint *= stats.norm.pdf(grid, forecasts.means, forecast_sd)
    likelihoods = integrate.trapezoid(joint, grid, axis=0)
    found = weighed(error, scale, forecasts)
    assert found.log_likelihoods == pytest.approx(np.log(likelihoods), abs=0.003)
    assert found.posterior.means == pytest.approx(
        integrate.trapezoid(joint * grid, grid, axis=0) / likelihoods, abs=0.003
    )


@pytest.mark.parametrize(
    ("rows", "kinds"),
    [
        (["1,0,1,.,.,.", "0,2,.,.,.,1", "0,72,.,.,.,1"], []),
        (["1,0,1,5,12,.", "0,2,.,.,.,1", "0,20,.,.,.,1"], []),
        (["1,0,1,5,12,.", "0,2,.,.,.,1", "0,40,.,.,.,1"], ["drift"]),
        (["1,0,1,.,.,.", "0,2,.,.,.,1", "4,0,1,.,.,.", "0,2,.,.,.,1"], ["visits"]),
        (["1,0,1,.,.,.", "0,2,.,.,.,1", "4,0,1,.,.,.", "0,2,.,.,.,-99"], []),
        (["1,0,1,.,.,.", "0,2,.,.,.,1", "4,168,1,.,.,.", "0,170,.,.,.,1"], ["visits", "drift"]),
        (["1,0,1,.,.,.", "0,2,.,.,.,1", "4,4,1,.,.,.", "0,6,.,.,.,1"], ["visits"]),
    ],
)
def test_only_what_a_design_can_show_is_looked_for(rows, kinds):
    study = data(" / ".join(["id,evid,time,dose,addl,ii,out", *(f"{id},{row}" for id in range(5) for row in rows)]))
    assert visible_kinds(study, None, day=24) == kinds
    assert visible_kinds(replace(study, subjects=study.subjects[:4]), None, day=24) == []
