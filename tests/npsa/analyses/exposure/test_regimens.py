"""What a regimen means to exposure, simulate, pta and dose alike, against sums of closed forms."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import npsa

from helpers import data, model

HEADER = "id,time,dose,dur,addl,ii,input,out,outeq"
ORAL = "#Pri / Ke, 0.01, 1 / #Sec / Ka = 1.2 / #Out / Y(1) = X(2)/50"
KE, PROB = np.array([0.08, 0.2]), np.array([0.25, 0.75])
POINTS = pd.DataFrame({"ke": KE, "prob": PROB})
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def dose(time, amount=500, duration=0, addl=".", ii=".", input=1):
    return time, f"r,{time},{amount},{duration},{addl},{ii},{input},.,."


def sample(time, value=-99, outeq=1):
    return time, f"r,{time},.,.,.,.,.,{value},{outeq}"


def table(*rows):
    return data(" / ".join([HEADER, *(row for _, row in sorted(rows, key=lambda row: row[0]))]))


def level(time, doses):
    """At each point. A dose is a time, an amount and a duration: oral if that is 0, and otherwise infused."""
    total = np.zeros(len(KE))
    for start, amount, duration in (each for each in doses if each[0] < time):
        since, ran = time - start, min(time - start, duration)
        if duration:
            total += amount / duration / KE * -np.expm1(-KE * ran) * np.exp(-KE * (since - ran))
        else:
            total += amount * 1.2 / (1.2 - KE) * (np.exp(-KE * since) - np.exp(-1.2 * since))
    return total / 50


def area(start, end, doses):
    corners = sorted({t for time, _, length in doses for t in (time, time + length) if start < t < end})
    return np.array(
        [quad(lambda t, k=k: level(t, doses)[k], start, end, points=corners or None, limit=200)[0] for k in (0, 1)]
    )


def scored(rows, text=ORAL, points=POINTS):
    return npsa.evaluate(table(*rows), model(text), points, threads=1)


@pytest.fixture(scope="module")
def run():
    return scored([dose(0), dose(1, duration=1), sample(3, 12)])


def mean_of(run, rows, measure, **span):
    return npsa.pta(run, table(*rows), measure=measure, mics=[1], success=1, **span).table.iloc[0]


def by_each_command(run, rows, first, **span):
    """The AUC and the trough at each point: from simulate, from exposure, and their means from pta."""
    simulated = npsa.simulate(run, table(*rows, sample(first)), draws=20, **span)
    exposures = simulated.tables["exposure"].groupby(simulated.tables["parameters"].ke)[["auc", "trough"]].mean()
    fitted = pd.concat(
        npsa.exposure(scored([*rows, sample(first, 5)], points=POINTS[["ke"]][k : k + 1]), **span) for k in (0, 1)
    )
    means = [mean_of(run, [*rows, sample(first)], measure, **span)["mean"] for measure in ("auc", "trough")]
    assert fitted[["auc", "trough"]].to_numpy() == pytest.approx(exposures.to_numpy(), rel=1e-9)
    assert means == pytest.approx(PROB @ exposures.to_numpy(), rel=1e-9)
    return exposures.to_numpy().T


intervals, durations = st.sampled_from([6, 8, 12, 24]), st.sampled_from([0, 1.5, 6])
hours = st.integers(0, 200).map(lambda n: n / 4)


@settings(max_examples=10)
@given(intervals, durations, hours, hours)
def test_a_steady_state_is_the_same_doses_written_out_through_any_span(run, interval, duration, start, length):
    end, doses = start + length + 1, [(k * interval, 500, duration) for k in range(-60, 20)]
    expected = [area(start, end, doses), level(np.ceil(end / interval) * interval, doses)]
    for rows in ([dose(0, 500, duration, -1, interval)], [dose(-60 * interval, 500, duration, 80, interval)]):
        assert by_each_command(run, rows, 2, start=start, end=end) == pytest.approx(np.array(expected), rel=2e-5)


regimens = st.lists(
    st.tuples(hours, st.sampled_from([200, 500]), durations, st.integers(0, 3), intervals), min_size=1, max_size=3
)


@settings(max_examples=8)
@given(regimens, st.lists(hours, min_size=3, max_size=3, unique=True).map(sorted))
def test_auc_adds_over_adjoining_spans(run, regimen, edges):
    rows, (a, b, c) = [dose(*row) for row in regimen], edges
    parts = [by_each_command(run, rows, 55, start=start, end=end)[0] for start, end in ((a, b), (b, c), (a, c))]
    doses = [(time + k * ii, amount, length) for time, amount, length, addl, ii in regimen for k in range(addl + 1)]
    assert parts[0] + parts[1] == pytest.approx(parts[2], rel=1e-5)
    assert parts[2] == pytest.approx(area(a, c, doses), rel=1e-5)


@settings(max_examples=10)
@given(regimens, st.booleans(), st.sampled_from([-30.5, 8, 1000.25]), st.sampled_from([None, 70]))
def test_a_shift_of_all_times_changes_nothing(run, regimen, steady, shift, end):
    def results(by):
        (time, amount, duration, addl, ii), *later = sorted(regimen)
        rows = [
            dose(time + by, amount, duration, -1 if steady else addl, ii),
            *(dose(t + by, *rest) for t, *rest in later),
        ]
        span = {"end": end and end + by}
        above = mean_of(run, [*rows, sample(time + 3 + by)], "time", **span)["mean"]
        advice = npsa.dose(run, table(*rows, sample(52 + by, 4)), target=30, start=130 + by, interval=12, doses=2)
        return [*by_each_command(run, rows, time + 3 + by, **span).ravel(), above, *advice.table.dose]

    assert results(shift) == pytest.approx(results(0), rel=1e-5, abs=1e-6)


@settings(max_examples=15)
@given(intervals, durations, st.booleans(), st.integers(1, 3), durations, st.sampled_from([None, 2.0]))
def test_an_advised_dose_written_into_the_file_gives_the_predicted_level(
    run, interval, duration, steady, wait, length, after
):
    start = wait * interval
    rows = [dose(0, 500, duration, -1 if steady else wait - 1, interval), sample(3, 9)]
    advice = npsa.dose(run, table(*rows), target=40, start=start, interval=8, doses=3, duration=length, after=after)
    posterior, future = advice.tables["posterior"].prob.to_numpy(), advice.table
    doses = [(k * interval, 500, duration) for k in range(-60 if steady else 0, wait)]
    doses += [(row.time, row.dose, length) for row in future.itertuples()]
    expected = np.array([level(time, doses) for time in future.until])
    assert future["mean"].tolist() == pytest.approx(expected @ posterior, rel=1e-6)
    written = [
        *rows,
        *(dose(row.time, row.dose, length) for row in future.itertuples()),
        sample(future.until.iloc[-1], 1),
    ]
    simulated = npsa.simulate(run, table(*written), draws=20)
    last = simulated.table.groupby("ID", sort=False).OUT.last().to_numpy()
    assert last == pytest.approx(expected[-1][np.searchsorted(KE, simulated.tables["parameters"].ke)], rel=1e-6)


def written_out(times, amount=500):
    return [dose(time, amount) for time in times]


@pytest.mark.parametrize(
    ("rows", "last_sample", "span", "guessed"),
    [
        ([dose(0, addl=9, ii=12)], 119, (108, 120), False),
        ([dose(0, addl=9, ii=12)], 30, (24, 36), False),
        ([dose(0, addl=9, ii=12)], 200, (108, 120), False),
        ([dose(0, addl=-1, ii=12)], 0, (0, 12), False),
        ([dose(8, addl=5, ii=24), dose(18, addl=5, ii=24)], 127, (104, 128), False),
        ([dose(8, addl=5, ii=24), dose(18, addl=5, ii=24)], 12, (8, 32), False),
        ([dose(8, addl=-1, ii=24), dose(18, addl=-1, ii=24)], 20, (8, 32), False),
        ([dose(0, 500, addl=3, ii=24), dose(12, 250, addl=3, ii=24)], 90, (72, 96), False),
        (written_out([8, 18, 32, 42]), 50, (32, 56), False),
        (written_out([8, 14, 20, 32, 38, 44]), 45, (32, 56), False),
        ([dose(0, 1000), dose(8, addl=1, ii=12)], 25, (20, 32), False),
        ([dose(0, addl=3, ii=12), dose(48, 750, addl=3, ii=8)], 47, (36, 48), False),
        (written_out([0, 11.5, 24.25, 36]), 30, (24.25, 36), False),
        (written_out([0, 12]), 23, (12, 24), False),
        ([dose(3)], 30, (3, 30), False),
        ([dose(0, 1000), dose(0.5, 1900, 47.5)], 48, (0, 48), True),
        (written_out([8, 18, 32]), 33, (32, 46), True),
        ([dose(0, 250), dose(12.2, 1000), dose(24.1, 250), dose(35.8, 1000)], 30, (24.1, 35.8), True),
        ([dose(0, 250), dose(12, 1000), dose(24, 250)], 30, (24, 36), True),
        (written_out([0, 6, 12]), 24, (12, 18), True),
        ([dose(0, addl=1, ii=1)], 24, (1, 2), True),
        ([dose(0, 1000, 1), dose(1, 1100, 23)], 1, (0, 1), True),
    ],
)
def test_the_default_span_is_one_whole_cycle_or_is_called_a_guess(run, rows, last_sample, span, guessed):
    found = npsa.pta(run, table(*rows, sample(last_sample)), measure="auc", mics=[1], success=1)
    assert tuple(found.table.loc[0, ["start", "end"]]) == span
    assert "{:g} to {:g}".format(*span) in found.summary()
    assert any("no regular cycle" in warning for warning in found.warnings) == guessed


TWO_DRUGS = (
    "#Pri / Ke, 0.01, 1 / #Dif / XP(1) = RATEIV(1) - Ke*X(1)/(1 + {}*X(2)) / XP(2) = RATEIV(2) - 0.2*X(2)"
    " / #Out / Y(1) = X(1)/50 / Y(2) = X(2)/20 / #Err / G=1! / 0.1, 0.1, 0, 0 / 0.1, 0.1, 0, 0"
)


@pytest.mark.parametrize("interaction", [0, 0.001])
@pytest.mark.parametrize(("outeq", "span"), [(1, (96, 120)), (2, (114, 120))])
def test_the_default_span_is_that_of_the_measured_drug(interaction, outeq, span):
    run = scored([dose(0), dose(0, 100, input=2), sample(2, 8)], TWO_DRUGS.format(interaction))
    rows = [dose(0, addl=4, ii=24), dose(0, 100, addl=19, ii=6, input=2), sample(119)]
    assert tuple(mean_of(run, rows, "trough", outeq=outeq)[["start", "end"]]) == span


@pytest.mark.parametrize("other", [{"addl": 6, "ii": 24}, {"addl": -1, "ii": 6}])
def test_another_drug_goes_on_beside_the_advised_one(other):
    run = scored([dose(0), dose(0, 100, input=2), sample(2, 8)], TWO_DRUGS.format(0.001), POINTS[["ke"]][:1])
    history = [dose(0, 1000, addl=1, ii=12), sample(23, 8)]
    advice = npsa.dose(run, table(*history, dose(0, 100, input=2, **other)), target=20, start=24, interval=12)
    second = dose(-600, 100, addl=120, ii=6, input=2) if other["addl"] < 0 else dose(0, 100, input=2, **other)
    written = table(*history, second, dose(24, advice.table.dose[0]), sample(36))
    assert npsa.predict(written, model(TWO_DRUGS.format(0.001)), POINTS[["ke"]][:1]).pred.iloc[-1] == pytest.approx(20)
    assert not any("come on top" in warning for warning in advice.warnings)


def test_the_same_drug_by_another_route_is_pointed_out(run):
    advice = npsa.dose(run, table(dose(0, addl=-1, ii=12), sample(3, 9)), target=30, start=12, interval=12, input=2)
    assert "doses of input 1 go on after 12" in advice.warnings[0]


@pytest.mark.parametrize(("end", "trough_time"), [(12, 12), (6, 12), (24, 24), (18, 24), (40, 40)])
def test_a_trough_comes_just_before_the_next_dose_and_the_minimum_is_the_lowest_value(run, end, trough_time):
    rows, doses = [dose(0, addl=1, ii=12)], [(0, 500, 0), (12, 500, 0)]
    assert by_each_command(run, rows, 2, start=0, end=end)[1] == pytest.approx(level(trough_time, doses))
    found = npsa.simulate(run, table(*rows, sample(2)), draws=2, start=0, end=end).tables["exposure"]
    assert (found.trough_time[0], found.minimum[0]) == (trough_time, pytest.approx(0, abs=1e-6))
    assert mean_of(run, [*rows, sample(2)], "minimum", start=0, end=end)["mean"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("charted", "filled"), [(12.5, []), (11, []), (36, [12, 24]), (37, [12, 24]), (34, [12, 24])])
def test_a_charted_dose_takes_the_place_of_the_due_one_nearest_to_it(run, charted, filled):
    doses = [(time, 500, 0) for time in (*range(-720, 1, 12), *filled)] + [(charted, 300, 0)]
    found = mean_of(run, [dose(0, addl=-1, ii=12), dose(charted, 300), sample(45)], "trough", start=40, end=45)
    assert found["mean"] == pytest.approx(PROB @ level(45, doses), rel=1e-6)


@pytest.mark.parametrize(
    ("later", "lapsed"),
    [
        ([dose(4, 250)], True),
        ([dose(12)], True),
        ([dose(12, addl=1, ii=24)], True),
        ([dose(4, 250), dose(12, addl=2, ii=12)], False),
        (written_out([12.5, 23, 36.2]), False),
        ([dose(12, 1500, 36)], False),
        ([], False),
    ],
)
def test_a_row_that_ends_a_steady_state_with_too_few_doses_is_pointed_out(run, later, lapsed):
    rows = [dose(0, addl=-1, ii=12), *later, sample(3, 9)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        npsa.exposure(scored(rows), start=0, end=48)
    said = [
        [str(warning.message) for warning in caught],
        npsa.simulate(run, table(*rows), draws=2, start=0, end=48).warnings,
        npsa.pta(run, table(*rows), measure="auc", mics=[1], success=1, start=0, end=48).warnings,
        npsa.dose(run, table(*rows), target=20, start=48, interval=12).warnings,
    ]
    assert [any("ends the steady state" in warning for warning in each) for each in said] == [lapsed] * 4


@pytest.mark.parametrize(("start", "last_given"), [(12, 0), (12.5, 0), (17, 0), (18, 12), (23, 12), (25, 12)])
def test_an_advised_dose_takes_the_place_of_the_due_one_nearest_to_it(run, start, last_given):
    advice = npsa.dose(run, table(dose(0, addl=-1, ii=12), sample(3, 9)), target=20, start=start, interval=12)
    doses = [(time, 500, 0) for time in range(-720, last_given + 1, 12)] + [(start, advice.table.dose[0], 0)]
    assert advice.table["mean"][0] == pytest.approx(advice.tables["posterior"].prob @ level(start + 12, doses))
    assert any("NOT to have been given" in warning for warning in advice.warnings) == (start > last_given + 12)


def test_a_fitted_washout_stays_one_and_is_named():
    rows = [dose(0, addl=-1, ii=12), sample(30, 1)]
    with pytest.warns(UserWarning, match="As in the fit, no dose"):
        found = npsa.exposure(scored(rows, points=POINTS[["ke"]][:1]), start=0, end=30)
    assert found["last"][0] == pytest.approx(level(30, [(time, 500, 0) for time in range(-720, 1, 12)])[0])
    assert "takes the drug to have been stopped" in npsa.check(table(*rows)).warnings[0]


@pytest.mark.parametrize("row", [dose(0, 3600, 72), dose(0, 500, 10, 2, 10), dose(0, 500, 10, -1, 10)])
@pytest.mark.parametrize(("duration", "words"), [(24, "REPLACES it"), (1, "keeps running")])
def test_a_running_infusion_gives_way_to_a_continuous_one_only(row, duration, words):
    run = scored([dose(0, 1200, 24), sample(12, 8)], points=POINTS[["ke"]][:1])
    advice = npsa.dose(run, table(row, sample(20, 10)), target=25, start=24, interval=24, duration=duration)
    began, ends = -1000 if ",-1," in row[1] else 0, 24 if duration == 24 else 72 if "3600" in row[1] else 30
    doses = [(began, 50 * (ends - began), ends - began), (24, advice.table.dose[0], duration)]
    assert level(48, doses)[0] == pytest.approx(25, rel=1e-6)
    assert any(words in warning for warning in advice.warnings)


class TestWithoutASteadyState:
    """A constant infusion of 20 settles at Km x 20 / (Vmax - 20): never, at 10 and at 2.5."""

    POINTS = pd.DataFrame({"vmax": [15.0, 30, 60], "prob": [0.1, 0.4, 0.5]})
    TEXT = "#Pri / Vmax, 5, 100 / #Dif / XP(1) = RATEIV(1) - Vmax*X(1)/(250 + X(1)) / #Out / Y(1) = X(1)/50"
    ROW = dose(0, 240, 12, -1, 12)

    @pytest.fixture(scope="class")
    @classmethod
    def run(cls):
        return scored([cls.ROW, sample(6, 9)], cls.TEXT, cls.POINTS)

    @pytest.mark.parametrize(("below", "share"), [(False, 0.4), (True, 0.5)])
    def test_pta_counts_them_as_not_attaining(self, run, below, share):
        found = npsa.pta(run, table(self.ROW, sample(12)), measure="trough", mics=[5], success=1, below=below)
        expected = [share, 0.1, (0.4 * 10 + 0.5 * 2.5) / 0.9 / 5]
        assert found.table.loc[0, ["pta", "no_steady_state", "mean"]].tolist() == pytest.approx(expected, rel=1e-5)
        assert "10% on r" in found.warnings[0]

    def test_simulate_leaves_them_unmeasured(self, run):
        found = npsa.simulate(run, table(self.ROW, sample(12, 1)), draws=50, noise=True)
        lost = (found.tables["parameters"].vmax == 15).to_numpy()
        assert (
            (found.table.OUT.dropna() == -99).tolist() == lost.tolist() == found.tables["exposure"].auc.isna().tolist()
        )
        assert f"{lost.sum()} of 50 on r" in found.warnings[0]
        assert found.plot().axes

    def test_dose_and_validate_go_on_with_the_rest(self, run):
        advice = npsa.dose(run, table(self.ROW, sample(6)), target=5, start=12, interval=12, duration=12)
        assert advice.tables["posterior"].prob.tolist() == pytest.approx([0, 4 / 9, 5 / 9])
        assert any("In 10% of the population" in warning for warning in advice.warnings)
        checks = npsa.validate(run, folds=0, simulations=50)
        assert checks.tables["npde"].pop_mean[0] == pytest.approx((0.4 * 10 + 0.5 * 2.5) / 0.9, rel=1e-5)
        assert "no steady state in part" in checks.warnings[0]
