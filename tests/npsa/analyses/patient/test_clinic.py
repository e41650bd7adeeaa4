"""Windows, ceilings, sizes and intervals, against closed forms and brute force; and the patient's page."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import lambertw
from scipy.stats import norm
from typer.testing import CliRunner

import npsa
from npsa import InputError
from npsa.cli import application

from helpers import ONE_COMPARTMENT, bolus_study, data, lines, model

RNG = np.random.default_rng(4)
KE, V = 0.09 * np.exp(0.3 * RNG.normal(size=60)), 20 * np.exp(0.2 * RNG.normal(size=60))
PROB = RNG.dirichlet(np.full(60, 3))
PATIENT = "id,time,dose,dur,out / p,0,400,1,. / p,11,.,.,8"
NEW = "id,time,dose,out / p,0,.,-99"
SIZES = list(range(50, 1001, 50))


def scored(text):
    points = pd.DataFrame({"ke": KE, "v": V, "prob": PROB})
    return npsa.evaluate(bolus_study(3), model(f"{text} / #Err / G=1! / 1.5, 0, 0, 0"), points, threads=1)


@pytest.fixture(scope="module")
def run():
    return scored(ONE_COMPARTMENT)


def level(time, doses):
    """After infusions of one hour that have ended."""
    return sum(amount / KE / V * np.expm1(KE) * np.exp(-KE * (time - at)) for at, amount in doses if at < time)


def area(start, end, doses):
    """What was given and is no longer there has been cleared."""
    given = sum(amount for at, amount in doses if start <= at < end)
    return (given / V + level(start, doses) - level(end, doses)) / KE


POSTERIOR = PROB * norm.pdf(8, level(11, [(0, 400)]), 1.5)
POSTERIOR /= POSTERIOR.sum()


def outcome(amount, interval, end=84):
    """The AUC of the last 24 hours, the trough and the peak of doses from time 12 on."""
    doses = [(0, 400), *((at, amount) for at in range(12, end, interval))]
    return area(end - 24, end, doses), level(end, doses), level(end - interval + 1, doses)


def best_for_window(values, weights, low, high):
    within = {key: weights @ ((low <= each) & (each <= high)) for key, each in values.items()}
    tied = [key for key in values if within[key] > max(within.values()) - 0.01]
    return min(tied, key=lambda key: weights @ (values[key] - (low + high) / 2) ** 2)


def advise(run, patient=PATIENT, **options):
    return npsa.dose(run, data(patient), **{"start": 12, "duration": 1, "measure": "auc", **options})


def said(advice, words):
    return any(words in warning for warning in [*advice.warnings, *advice.notes])


@pytest.mark.parametrize("target", [None, 520])
@pytest.mark.parametrize(
    "ceilings", [{}, {"max_trough": 14}, {"max_peak": 30}, {"max_trough": 18, "max_peak": 40, "risk": 0.3}], ids=str
)
def test_the_choice_is_that_of_brute_force(run, target, ceilings):
    advice = advise(run, target=target, window=(400, 600), sizes=SIZES, intervals=[24, 8, 12], doses=3, **ceilings)
    limits = ceilings.get("max_trough", np.inf), ceilings.get("max_peak", np.inf)
    every = {key: outcome(*key) for key in itertools.product(SIZES, (8, 12, 24))}
    risks = {key: [POSTERIOR @ (each[1 + k] > limits[k]) for k in (0, 1)] for key, each in every.items()}
    allowed = {key: each[0] for key, each in every.items() if max(risks[key]) <= ceilings.get("risk", 0.1)}
    if target is None:
        best = best_for_window(allowed, POSTERIOR, 400, 600)
    else:
        best = min(allowed, key=lambda key: POSTERIOR @ (allowed[key] - target) ** 2)
    options = advice.tables["options"]
    assert options[options.chosen][["dose", "interval"]].to_numpy().tolist() == [list(best)]
    assert advice.table[["time", "dose"]].to_numpy().tolist() == [[at, best[0]] for at in range(12, 84, best[1])]
    assert (set(options.interval), set(options.until), set(options.auc_from)) == ({8, 12, 24}, {84}, {60})
    for row in options.itertuples():
        key = (row.dose, row.interval)
        auc, trough, peak = every[key]
        expected = np.array([auc, trough, peak, auc < 400, (auc >= 400) & (auc <= 600), auc > 600]) @ POSTERIOR
        assert [row.mean, row.trough, row.peak, row.under, row.within, row.over] == pytest.approx(expected, rel=1e-6)
        assert np.nan_to_num([row.trough_risk, row.peak_risk]) == pytest.approx(risks[key], abs=1e-8)
        assert row.keeps_ceilings == (key in allowed)
    assert "ends at time 84. The AUC is taken from 60 to 84, and given per 24" in " ".join(advice.summary().split())


@pytest.mark.parametrize("scale", [0.02, 1, 300])
def test_without_sizes_a_ceiling_is_approached_and_kept(run, scale):
    advice = advise(run, NEW, target=900 * scale, max_trough=15 * scale, interval=12, doses=6, auc_per=24)
    per_unit, amount = level(84, [(at, 1) for at in range(12, 84, 12)]), advice.table.dose[0]
    assert PROB @ (amount * per_unit > 15 * scale) <= 0.1 < PROB @ (1.011 * amount * per_unit > 15 * scale)
    assert said(advice, "A ceiling holds the dose back")


@pytest.mark.parametrize("scale", [1, 100])
def test_without_sizes_no_amount_is_much_likelier_to_meet_the_window(run, scale):
    advice = advise(run, NEW, measure="concentration", window=(10 * scale, 20 * scale), interval=12, doses=1)
    troughs = np.outer([advice.table.dose[0] / scale, *range(10, 3000, 2)], level(24, [(12, 1)]))
    chosen, *others = ((troughs >= 10) & (troughs <= 20)) @ PROB
    assert advice.table.within[0] == pytest.approx(chosen)
    assert chosen > max(others) - 0.02


@pytest.mark.parametrize("window", [(1, 3), (4, 9), (15, 22)])
def test_a_saturable_drug_is_not_scaled(window):
    run = scored(f"{ONE_COMPARTMENT} / #Dif / XP(1) = -150*Ke*X(1)/(20 + X(1))")

    def trough(amount):
        left = 0
        for _ in range(4):
            left = 20 * lambertw((left + amount) / 20 * np.exp((left + amount - 150 * KE * 8) / 20)).real
        return left / V

    troughs = {size: trough(size) for size in range(10, 601, 10)}
    advice = npsa.dose(run, data(NEW), window=window, sizes=list(troughs), start=0, interval=8, doses=4)
    best = best_for_window(troughs, PROB, *window)
    assert (advice.table.dose[0], advice.table["mean"][3]) == pytest.approx((best, PROB @ troughs[best]), rel=1e-6)


def test_a_window_beside_a_target_changes_no_dose(run):
    plain, windowed = (advise(run, target=250, interval=12, doses=3, window=each) for each in (None, (200, 300)))
    assert windowed.table.dose.tolist() == plain.table.dose.tolist()
    auc = area(24, 36, [(0, 400), *zip(plain.table.time, plain.table.dose, strict=True)])
    assert windowed.table.over[1] == pytest.approx(POSTERIOR @ (auc > 300))
    per_day = advise(run, target=500, auc_per=24, interval=12, doses=3)
    assert per_day.table.dose.tolist() == pytest.approx(plain.table.dose.tolist())


def test_intervals_that_do_not_divide_a_day_end_together_and_are_scaled_to_it(run):
    options = advise(run, target=500, intervals=[18, 36, 48], sizes=[600], doses=1).tables["options"]
    assert options[["doses", "auc_from", "until"]].to_numpy().tolist() == [[8, 120, 156], [4, 120, 156], [3, 108, 156]]
    for row in options.itertuples():
        doses = [(0, 400), *((at, 600) for at in np.arange(12, 156, row.interval))]
        assert row.mean == pytest.approx(POSTERIOR @ area(row.auc_from, 156, doses) * 24 / (156 - row.auc_from))


def test_no_option_that_keeps_the_ceilings_is_said_first(run, tmp_path):
    advice = advise(run, window=(400, 600), max_peak=5, sizes=[250, 500], intervals=[12, 24], doses=3, out=tmp_path)
    options = advice.tables["options"]
    assert advice.stops[0].startswith("NO OPTION KEEPS THE CEILINGS")
    assert not options.keeps_ceilings.any()
    assert options[options.chosen][["dose", "interval"]].to_numpy().tolist() == [[250, 24]]
    for name in ("summary.txt", "patient.html"):
        assert "NO DOSE IS ADVISED. No option keeps the ceilings." in (tmp_path / name).read_text()


def test_what_happens_before_and_after_the_last_interval_is_warned_of(run):
    goal = {"window": (400, 600), "intervals": [8], "sizes": SIZES}
    overdosed = advise(run, "id,time,dose,dur,out / p,0,4000,1,. / p,1,.,.,-99", doses=12, max_trough=25, **goal)
    assert overdosed.table.trough_risk.iloc[0] > 0.1 >= overdosed.table.trough_risk.iloc[-1]
    assert said(overdosed, "PASSED ON THE WAY")
    early, settled = (advise(run, NEW, doses=doses, **goal) for doses in (1, 12))
    later = PROB @ area(172, 196, [(at, early.table.dose[0]) for at in range(12, 196, 8)])
    assert said(early, f"kept up until time 196, the mean goes from {early.table['mean'][2]:.4g} to {later:.4g}")
    assert not said(settled, "steady state")
    assert said(advise(run, **goal | {"sizes": [10, 20]}), "the largest of the sizes")


def test_a_steady_state_goes_on_up_to_the_start_at_every_interval(run):
    steady = "id,time,dose,dur,addl,ii,out / p,0,400,1,-1,12,. / p,1,.,.,.,.,-99"
    options = advise(run, steady, start=36, target=500, intervals=[8, 24], sizes=[300], doses=1).tables["options"]
    for row in options.itertuples():
        doses = [*((at, 400) for at in range(-1200, 36, 12)), *((at, 300) for at in np.arange(36, 60, row.interval))]
        assert row.mean == pytest.approx(PROB @ area(36, 60, doses), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"window": None}, "nothing to aim at. Give a range, as in `targets="),
        ({"interval": None}, "either `interval`"),
        ({"intervals": [8]}, "either `interval`"),
        ({"window": (600, 400)}, "a low value and then a higher"),
        ({"window": "400:600"}, "such as"),
        ({"window": (400, np.nan)}, "finite numbers"),
        ({"target": 20}, "outside the window"),
        ({"bias_weight": 1}, "`bias_weight` says how a value is aimed at. Give one, as in `targets="),
        ({"risk": 10}, "give 0.1"),
        ({"max_trough": np.nan}, "`max_trough` is nan"),
        ({"sizes": 250}, "such as"),
        ({"sizes": [250, -1]}, "none below 0"),
        ({"sizes": [250], "max_dose": 100}, "none of the sizes"),
        ({"auc_per": 24, "measure": "concentration"}, "Add `measure='auc'`"),
        ({"doses": 101}, "below 101"),
        ({"interval": None, "intervals": [8, 24], "doses": 40}, "Lower `doses`"),
        ({"interval": None, "intervals": [8, 0]}, "`interval` is 0"),
        ({"interval": None, "intervals": [24, 8], "duration": 12}, "from 0 to the interval, 8"),
        ({"interval": None, "intervals": [24, 8], "measure": "concentration", "after": 12}, "past the next dose"),
    ],
)
def test_bad_options_are_refused(run, options, words):
    with pytest.raises(InputError, match=words):
        advise(run, **{"window": (400, 600), "interval": 12, **options})


def test_the_command_writes_a_page_that_condenses_a_history_and_escapes_text(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run.save("run", report=False)
    rows = [f"<b>$x$,{12 * k},400,1,. / <b>$x$,{12 * k + 11},.,.,12" for k in range(20)]
    (tmp_path / "p.csv").write_text(lines(" / ".join(["id,time,dose,dur,out", *rows])))
    flags = "--measure auc --window 400:600 --max-trough 20 --sizes 250,500 --intervals 8,12 --start 240 --duration 1"
    done = CliRunner().invoke(application(), f"dose run p.csv {flags} --out advice")
    assert done.exit_code == 0, done.output
    page, options = (tmp_path / "advice/patient.html").read_text(), pd.read_csv("advice/options.csv")
    [chosen] = options[options.chosen].itertuples()
    assert f'<tr class="chosen"><td>{chosen.dose:g} every {chosen.interval:g}</td><td>{chosen.mean:.0f}</td>' in page
    assert ("<b>" in page, "patient &lt;b&gt;$x$" in page) == (False, True)
    assert re.findall(r'(?:src|href)="(\w+):', page) == ["data", "data"]
    for words in ("0 to 228: 20 doses, every 12", "14 earlier level(s)", "not a medical device", "support point(s)."):
        assert words in page
