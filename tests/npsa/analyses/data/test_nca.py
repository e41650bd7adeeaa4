"""Non-compartmental analysis against closed forms, the assay's polynomial, and the first look."""

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa import InputError

from helpers import ONE_COMPARTMENT, bolus_study, data, model

K = 0.2
V = 20.0
DOSE = 100.0
TIMES = np.array([0.5, 1, 2, 4, 8, 12.0])


def profile(times, levels, cens="none", **dose):
    """One subject's rows: a dose at time 0, which has these further columns, and the samples."""
    samples = pd.DataFrame({"time": times, "out": levels, "cens": cens})
    rows = pd.concat([pd.DataFrame([{"time": 0, "dose": DOSE, **dose}]), samples])
    return rows.sort_values("time", kind="stable").assign(id=1)


def analysed(*given, bolus=None, **dose):
    """The last row of the analysis of such a `profile`."""
    return npsa.nca(profile(*given, **dose), bolus=bolus).table.iloc[-1]


def bolus(times):
    return DOSE / V * np.exp(-K * np.asarray(times))


def assert_one_compartment(row, tolerance=1e-9):
    found = row[["lambda_z", "cl", "vz", "vss", "mrt"]].tolist()
    assert found == pytest.approx([K, K * V, V, V, 1 / K], rel=tolerance)


def test_a_bolus_is_exact():
    row = analysed(TIMES, bolus(TIMES))
    assert_one_compartment(row)
    assert (row.route, row.state, row.terminal_points) == ("iv", "first dose", 5)
    assert [row.auc_inf, row.extrapolated] == pytest.approx([DOSE / V / K, np.exp(-12 * K)])


def test_a_sample_at_time_0_comes_before_the_bolus():
    assert_one_compartment(analysed([0, *TIMES], [0, *bolus(TIMES)]))


@pytest.mark.parametrize("place", [2, 5], ids=["in the middle", "at the end"])
def test_a_censored_level_is_left_out(place):
    levels = bolus(TIMES)
    levels[place] = 0.01
    cens = ["none"] * 6
    cens[place] = "bloq"
    row = analysed(TIMES, levels, cens)
    assert_one_compartment(row)
    assert (row.tlast, row.samples) == (8 if place == 5 else 12, 5)


def test_a_censored_level_before_the_first_measurable_one_is_0():
    row = analysed([1, 2, 3, 4, 5], [0.5, 8, 4, 2, 1], ["bloq", *["none"] * 4])
    assert (row.route, row.auc_last) == ("oral", pytest.approx(4 + 7 / np.log(2)))


def test_a_rising_tail_gives_no_terminal_phase():
    row = analysed(TIMES, [5, 4, 3, 1, 1.1, 1.3])
    assert row[["lambda_z", "auc_inf", "cl"]].isna().all()
    assert row.auc_last > 0
    assert "the last level rises" in row.note


def test_absorption_and_an_infusion_approach_their_closed_forms():
    times = np.round(np.concatenate([np.arange(0.02, 6, 0.02), np.arange(6, 60.0)]), 2)
    ka = 1.5
    row = analysed(times, DOSE / V * ka / (ka - K) * (np.exp(-K * times) - np.exp(-ka * times)))
    assert [row.cl, row.mrt, row.tmax] == pytest.approx([K * V, 1 / K + 1 / ka, 1.54], rel=2e-3)
    assert np.isnan(row.vss)
    infused = DOSE / 2 / V / K * (1 - np.exp(-K * times.clip(0, 2))) * np.exp(-K * (times - 2).clip(0))
    assert_one_compartment(analysed(times, infused, dur=2), 1e-4)


def test_the_terminal_phase_is_the_slow_one():
    times = np.array([0.1, 0.25, 0.5, 1, 2, 8, 12, 18, 24])
    row = analysed(times, 20 * np.exp(-2 * times) + 3 * np.exp(-0.1 * times))
    assert (row.lambda_z, row.terminal_points) == (pytest.approx(0.1, rel=1e-4), 4)


@pytest.mark.parametrize("times", [TIMES, TIMES[:-1], [*TIMES[:-1], 20]], ids=["trough", "short", "washout"])
def test_a_steady_state_is_exact(times):
    row = analysed(times, bolus(times) / (1 - np.exp(-12 * K)), addl=-1, ii=12)
    assert_one_compartment(row)
    assert row.state == "steady state"
    assert row.auc_tau == pytest.approx(DOSE / V / K)
    assert np.isnan(row.auc_inf)


@pytest.mark.parametrize(("earlier", "state"), [(1, "later dose"), (9, "steady state")])
def test_only_a_regimen_that_has_gone_on_long_enough_gives_a_clearance(earlier, state):
    levels = sum(bolus(TIMES + 12 * k) for k in range(earlier + 1))
    row = analysed(12 * earlier + TIMES, levels, addl=earlier, ii=12)
    assert (row.state, row.dose_time) == (state, 12 * earlier)
    assert row.cl == pytest.approx(K * V if earlier > 1 else np.nan, nan_ok=True)


def test_sparse_data_and_a_wrong_input_are_refused():
    with pytest.raises(InputError, match="Sparse data need a model"):
        analysed([1, 2], [3, 2])
    with pytest.raises(InputError, match="no dose of input 2"):
        npsa.nca(bolus_study(2), input=2)


def test_an_assay_gets_the_degree_that_its_pairs_show():
    x = np.array([0.5, 1, 2, 5, 10, 20, 40])
    for true in ([0.1, 0.05, 0, 0], [0.2, 0.01, 0.002, 0]):
        sd = np.polynomial.polynomial.polyval(x, true) + 0.002 * (-1) ** np.arange(7)
        chosen = npsa.assay(pd.DataFrame({"Conc": x, "SD": sd})).table.query("chosen").iloc[0]
        coefficients = chosen[["c0", "c1", "c2", "c3"]].tolist()[: chosen.degree + 1]
        true_degree = np.count_nonzero(true) - 1
        assert coefficients == pytest.approx(np.polyfit(x, sd, true_degree)[::-1])


def test_an_assay_with_an_sd_of_0_is_refused():
    with pytest.raises(InputError, match="line 3"):
        npsa.assay(pd.DataFrame({"concentration": [5, 10], "sd": [0.1, 0]}))


def test_the_first_look_names_a_mistyped_level_and_ranges_that_miss():
    study = bolus_study(noise=0.02)
    assert not npsa.explore(study, model(ONE_COMPARTMENT)).warnings
    study.loc[8, "out"] *= 10
    odd, beyond = npsa.explore(study, model(ONE_COMPARTMENT.replace("V, 1,", "V, 10,"))).warnings
    assert odd.kind == "suspect_row"
    assert "line 10, subject s1" in odd
    assert beyond.kind == "range"
    assert "line 10)" in beyond


def test_the_time_after_dose_follows_repeats_and_steady_states():
    rows = "id,time,dose,addl,ii,out / 1,0,5,2,12,. / 1,12,.,.,.,1 / 1,30,.,.,.,1 / 2,0,7,-1,8,. / 2,0,.,.,.,1"
    assert npsa.explore(data(rows)).table[["after_dose", "dose"]].to_numpy().tolist() == [[12, 5], [6, 5], [8, 7]]


def test_profiles_that_start_late_do_not_hide_the_absorption():
    early = profile([0.5, 2, 8, 24], [2, 6, 4, 1])
    late = profile([24, 36, 48], [1, 0.5, 0.25])
    rows = pd.concat([early, *(late.assign(id=k) for k in range(2, 5))])
    assert set(npsa.nca(pd.concat([rows, early.assign(id=5)])).table.route) == {"oral"}


@pytest.mark.parametrize(
    ("doses", "start", "tau"),
    [
        ("1,0,100,0,-1,24,. / 1,12,100,0,-1,24,.", 12, 12),
        ("1,0,900,90,.,.,. / 1,1,100,0,4,12,.", 49, 12),
        ("1,0,100,0,1,24,. / 1,6,100,0,1,24,. / 1,12,100,0,1,24,.", 36, np.nan),
        ("1,0,100,0.5,.,.,. / 1,0.5,500,24,.,.,.", 0.5, np.nan),
    ],
    ids=["morning and evening", "over an infusion", "uneven", "a load and an infusion"],
)
def test_a_dose_that_does_not_stand_for_its_regimen_gives_no_clearance(doses, start, tau):
    samples = " / ".join(f"1,{start + t},.,.,.,.,{level}" for t, level in zip(TIMES, bolus(5 * TIMES), strict=True))
    [row] = npsa.nca(data(f"id,time,dose,dur,addl,ii,out / {doses} / {samples}")).table.to_dict("records")
    assert row["state"] == "later dose"
    assert np.isnan(row["cl"])
    assert row["tau"] == pytest.approx(tau, nan_ok=True)
