"""Non-compartmental analysis of several inputs, metabolites and real sampling times, and PKNCA's conventions."""

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa.analyses.data.nca import areas, terminal_phase

from helpers import REFERENCE, data

K = 0.2
V = 20.0
KA = 1.2
CL = K * V
TIMES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24])


def by_vein(times, amount=100, k=K):
    return np.where(times > 0, amount / V * np.exp(-k * times.clip(0)), 0)


def by_mouth(times, amount=100, k=K):
    return amount / V * KA / (KA - k) * (np.exp(-k * times.clip(0)) - np.exp(-KA * times.clip(0)))


def infused(times, amount, duration):
    return amount / duration / CL * (1 - np.exp(-K * times.clip(0, duration))) * np.exp(-K * (times - duration).clip(0))


def subject(doses, times, *outputs, id=1):
    """`doses` are rows, and each output is its levels at the times. A sample comes before a dose at its time."""
    samples = []
    for outeq, levels in enumerate(outputs, start=1):
        samples.append(pd.DataFrame({"time": times, "out": levels, "outeq": outeq}))
    given = pd.DataFrame([{"dose": 100, "input": 1, **dose} for dose in doses])
    return pd.concat([*samples, given]).sort_values("time", kind="stable").assign(id=id)


def crossover(first, second, gap, k=K):
    """Input 1 is given at time 0, and input 2 after the gap."""
    times = np.concatenate([TIMES[gap >= TIMES], gap + TIMES])
    levels = first(times, k=k) + second(times - gap, k=k)
    return subject([{"time": 0}, {"time": gap, "input": 2}], times, levels)


@pytest.mark.parametrize("gap", [24, 72])
@pytest.mark.parametrize("routes", [("oral", "iv"), ("iv", "oral")])
def test_each_period_of_a_crossover_has_its_own_route_and_clearance(routes, gap):
    curves = {"oral": by_mouth, "iv": by_vein}
    rows = crossover(curves[routes[0]], curves[routes[1]], gap)
    for input, route in enumerate(routes, start=1):
        found = npsa.nca(rows, input=input)
        [row] = found.table.itertuples()
        assert (row.route, row.state, row.note, found.warnings) == (route, "first dose", "", [])
        assert row.cl == pytest.approx(CL, rel=0.02)
        assert np.isnan(row.tau)


def test_a_period_that_has_not_washed_out_gives_areas_and_no_clearance():
    rows = crossover(by_mouth, by_vein, 24, k=0.05)
    assert npsa.nca(rows).table.cl[0] == pytest.approx(0.05 * V, rel=0.02)
    [row] = npsa.nca(rows, input=2).table.itertuples()
    assert row.state == "later dose"
    assert np.isnan(row.cl)
    assert "washed out" in row.note
    fine = np.linspace(1e-9, 24, 5000)
    whole = by_vein(fine, k=0.05) + by_mouth(fine + 24, k=0.05)
    assert row.auc_last == pytest.approx(whole.mean() * 24, rel=1e-3)


@pytest.mark.parametrize(("gap", "state"), [(6, "later dose"), (72, "first dose")])
def test_an_earlier_period_with_no_samples_is_judged_by_its_time(gap, state):
    rows = subject([{"time": 0}, {"time": gap, "input": 2}], gap + TIMES, by_vein(TIMES) + by_mouth(gap + TIMES))
    assert npsa.nca(rows, input=2).table.state.tolist() == [state]


def test_an_oral_period_and_an_infusion_of_one_input_each_give_a_clearance():
    times = np.concatenate([TIMES, 72 + TIMES])
    rows = subject([{"time": 0}, {"time": 72, "dur": 1}], times, by_mouth(times, 50) + infused(times - 72, 100, 1))
    table = npsa.nca(rows).table
    assert table.route.tolist() == ["oral", "infusion"]
    assert table.cl.tolist() == pytest.approx([2 * CL, CL], rel=0.02)


def test_a_dose_that_is_not_yet_absorbed_has_not_washed_out():
    times = np.array([1, *(1 + TIMES)])
    rows = subject([{"time": 0}, {"time": 1, "input": 2}], times, by_vein(times - 1) + by_mouth(times - 1.5))
    assert npsa.nca(rows, input=2).table.state.tolist() == ["later dose"]


def test_each_arm_is_analysed_as_if_it_were_alone():
    times = TIMES[2:]
    arms = {
        1: subject([{"time": 0}], TIMES, by_mouth(TIMES), id="oral"),
        2: subject([{"time": 0, "input": 2}], times, by_vein(times), id="iv"),
    }
    for input, arm in arms.items():
        together = npsa.nca(pd.concat(arms.values()), input=input)
        pd.testing.assert_frame_equal(together.table, npsa.nca(arm, input=input).table)
        assert together.table.route.tolist() == together.table.id.tolist()
        assert any(f"has no dose of input {input}" in note for note in together.notes)


@pytest.mark.parametrize(("later", "swapped"), [(0, False), (0.5, False), (6, False), (6, True)])
def test_two_drugs_do_not_end_each_others_profiles(later, swapped):
    times = np.union1d(TIMES, later + TIMES)
    outputs = [by_mouth(times), by_vein(times - later, 300, k=0.1)]
    doses = [{"time": 0}, {"time": later, "input": 2, "dose": 300}]
    if swapped:
        outputs.reverse()
    rows = subject(doses, times, *outputs)
    for input, clearance in ((1, CL), (2, 0.1 * V)):
        found = npsa.nca(rows, input=input)
        [row] = found.table.itertuples()
        assert (row.outeq, found.warnings) == (3 - input if swapped else input, [])
        assert row.cl == pytest.approx(clearance, rel=0.02)
    looked = npsa.explore(rows).table.query("time == 8").sort_values("outeq", ascending=not swapped)
    assert looked[["after_dose", "dose"]].to_numpy().tolist() == [[8, 100], [8 - later, 300]]


def test_an_input_that_raises_no_level_is_another_drug_with_a_warning():
    found = npsa.nca(subject([{"time": 0}, {"time": 6, "input": 2}], TIMES, by_vein(TIMES)))
    assert found.table.cl.tolist() == pytest.approx([CL])
    [warning] = found.warnings
    assert "Input 2 was taken for a drug that was not measured" in warning


def test_two_routes_at_once_give_no_clearance():
    rows = subject([{"time": 0}, {"time": 0, "input": 2}], TIMES, by_mouth(TIMES) + by_vein(TIMES))
    [row] = npsa.nca(rows).table.itertuples()
    assert np.isnan(row.cl)
    assert "two routes at once" in row.note


def test_a_parent_and_its_metabolite_both_follow_both_routes():
    times = np.concatenate([TIMES, 72 + TIMES])
    parent = by_mouth(times) + by_vein(times - 72)
    metabolite = by_mouth(times, k=0.15) + by_mouth(times - 72, k=0.15)
    table = npsa.nca(subject([{"time": 0}, {"time": 72, "input": 2}], times, parent, metabolite)).table
    assert table[["outeq", "tlast"]].to_numpy().tolist() == [[1, 24], [2, 24]]


@pytest.mark.parametrize(
    ("load", "times"),
    [(400, [2, 4, 6, 8, 12, 24]), (40, [1, 2, 4, 6, 8, 12, 24]), (200, [4, 6, 8, 12, 24]), (200, [1, 4.5, 6, 8, 12])],
    ids=["falling", "rising", "from the end", "across the end"],
)
def test_a_bolus_with_an_infusion_starts_above_0(load, times):
    times = np.array(times, float)
    doses = [{"time": 0, "dose": load}, {"time": 0, "dose": 200, "dur": 4}]
    [row] = npsa.nca(subject(doses, times, by_vein(times, load) + infused(times, 200, 4))).table.itertuples()
    assert row.dose == load + 200
    assert [row.cl, row.vss] == pytest.approx([CL, V], rel=0.04)


@pytest.mark.parametrize("place", [0, 1], ids=["first output", "second output"])
@pytest.mark.parametrize("times", [TIMES, TIMES[2:]], ids=["early", "late"])
def test_a_metabolite_starts_at_0_after_a_bolus_into_a_vein(times, place):
    outputs = [by_vein(times)]
    outputs.insert(place, by_mouth(times))
    rows = subject([{"time": 0}], times, *outputs)
    table = npsa.nca(rows, bolus="iv").table
    metabolite = table.iloc[place]
    assert metabolite.auc_last == pytest.approx(npsa.nca(rows, bolus="oral").table.auc_last[place])
    assert np.isnan(metabolite.vss)
    assert table.vss[1 - place] == pytest.approx(V)


def test_a_metabolite_that_is_measured_alone_keeps_its_zeros():
    rows = subject([{"time": 0}], [1, 2, 3, 4, 5, 6, 7], [0, 0, 4, 8, 4, 2, 1])
    assert npsa.nca(rows, bolus="iv").table.auc_last[0] == pytest.approx(2 + 6 + 7 / np.log(2))


def twice_daily(times, doses=6, k=0.03):
    levels = sum(by_mouth(times - 12 * number, k=k) for number in range(doses))
    return subject([{"time": 0, "addl": doses - 1, "ii": 12}], times, levels)


@pytest.mark.parametrize(("early", "note"), [(0.08, ""), (0.5, ""), (2, "extrapolated"), (6, "not known")])
def test_a_sample_before_the_dose_gives_its_level_if_it_is_near(early, note):
    times = 48 + np.array([-early, *TIMES[:9], 11.9])
    row = npsa.nca(twice_daily(times)).table.iloc[-1]
    fine = twice_daily(48 + (np.arange(1200) + 0.5) / 100)
    assert row.auc_tau == pytest.approx(np.nan if note == "not known" else 12 * fine.out.mean(), 0.005, nan_ok=True)
    assert ("before the dose" in row.note) == bool(note)
    assert note in row.note


def test_a_trough_a_little_early_closes_an_interval_that_has_no_terminal_line():
    rows = subject([{"time": 0, "addl": -1, "ii": 12}], [2, 4, 8, 11.8], [4, 6, 6, 3])
    [row] = npsa.nca(rows).table.itertuples()
    auc = 7 + 10 + 24 + 3.8 * 3 / np.log(2) + 0.2 * 3
    assert [row.terminal_points, row.ctrough, row.auc_tau, row.cl] == pytest.approx([0, 3, auc, 100 / auc])


@pytest.mark.parametrize("parts", [(60, 40), (50, 50)])
@pytest.mark.parametrize("more", [{}, {"addl": 9, "ii": 12}, {"addl": -1, "ii": 12}, {"dur": 0.5}], ids=str)
def test_a_split_dose_is_one_dose(parts, more):
    times = TIMES[:10] + (108 if more.get("addl") == 9 else 0)
    whole = subject([{"time": 0, **more}], times, by_mouth(TIMES[:10]))
    split = subject([{"time": 0, "dose": part, **more} for part in parts], times, by_mouth(TIMES[:10]))
    pd.testing.assert_frame_equal(npsa.nca(split).table, npsa.nca(whole).table)
    assert set(npsa.explore(split).table.dose) == {100}


def test_an_extra_dose_on_top_of_a_steady_state_gives_no_clearance():
    rows = subject([{"time": 0, "addl": -1, "ii": 24}, {"time": 0}], TIMES, 2 * by_vein(TIMES))
    [row] = npsa.nca(rows).table.itertuples()
    assert row.state == "later dose"
    assert np.isnan(row.cl)


def test_the_first_look_adds_a_bolus_to_its_infusion():
    rows = "id,time,dose,dur,out / 1,0,400,0,. / 1,0,200,4,. / 1,2,.,.,8"
    assert npsa.explore(data(rows)).table.dose.tolist() == [600]


def test_a_sample_before_a_steady_states_row_follows_an_earlier_dose_of_it():
    rows = "id,time,dose,addl,ii,out / 1,0,.,.,.,3 / 1,5,.,.,.,4 / 1,24,100,-1,12,."
    assert npsa.explore(data(rows)).table[["after_dose", "dose"]].to_numpy().tolist() == [[12, 100], [5, 100]]


def test_the_first_moment_is_that_of_pknca():
    """The value is stored in PKNCA's test-auc.R."""
    _, moment = areas(np.arange(4.0), np.array([0, 1, 1, 0.5]))
    assert moment == pytest.approx(2 - 0.5 / np.log(0.5) + 0.5 / np.log(0.5) ** 2)


@pytest.mark.parametrize("duration", [0, 0.5])
def test_the_peak_is_left_off_the_terminal_line_as_in_pknca(duration):
    """PKNCA's test-half.life.R stores 1.000577 for these levels, and 1.000346 with the peak."""
    row = npsa.nca(subject([{"time": 0, "dur": duration}], [1, 2, 3, 4], [1, 0.5, 0.25, 0.1251])).table.iloc[0]
    assert (row.half_life, row.terminal_points) == (pytest.approx(1.000577, abs=1e-6), 3)


def test_the_level_at_an_infusions_end_is_left_off_whatever_the_rounding_of_its_time():
    times = np.round(12.1 + np.array([0.1, 0.3, 1.3, 2.3, 3.3]), 1)
    rows = subject([{"time": 12.1, "dur": 0.3}], times, [9, 8, 4, 2, 1])
    assert npsa.nca(rows).table.terminal_points[0] == 3


def test_the_peak_of_a_dose_into_a_vein_serves_when_levels_are_few_and_says_so():
    rows = subject([{"time": 0}], [1, 2, 3], [4, 2, 1])
    row = npsa.nca(rows, bolus="iv").table.iloc[0]
    assert row.half_life == pytest.approx(1)
    assert "the peak is on the terminal line" in row.note
    assert npsa.nca(rows, bolus="oral").table.terminal_points[0] == 0


def test_a_flat_tail_does_not_hide_a_longer_line():
    times = np.arange(8.0)
    levels = np.array([64, 32, 16, 8, 4, 2, 2.1, 2.05])
    line = terminal_phase(times, levels)
    assert (line.points, line.rate) == (8, pytest.approx(-np.polyfit(times, np.log(levels), 1)[0]))


@pytest.mark.skipif(not REFERENCE.exists(), reason="the reference problems are not here")
def test_theophylline_has_the_terminal_lines_of_pknca():
    """The figures are stored in PKNCA's test-half.life.R."""
    found = npsa.nca(REFERENCE / "theophylline" / "data.csv")
    assert found.table.terminal_points.tolist() == [3, 4, 3, 3, 4, 7, 4, 6, 3, 3, 3, 3]
    assert (found.table.half_life[0], found.warnings) == (pytest.approx(14.30438), [])


def test_a_summary_at_steady_state_that_lacks_the_slow_eliminators_is_warned_of():
    def after_four_doses(id, k):
        levels = sum(by_vein(72 + TIMES - start, k=k) for start in (0, 24, 48, 72))
        return subject([{"time": start} for start in (0, 24, 48, 72)], 72 + TIMES, levels, id=id)

    fast = [after_four_doses(1, 0.2), after_four_doses(2, 0.1)]
    assert npsa.nca(pd.concat(fast)).warnings == []
    [warning] = npsa.nca(pd.concat([*fast, after_four_doses(3, 0.02)])).warnings
    assert warning.startswith("1 subject(s) with a later dose do not count as at steady state")


@pytest.mark.parametrize(("unit", "factor"), [("ng/mL", "1000"), ("mg/L", None)])
def test_a_clearance_that_is_not_in_litres_says_so(unit, factor):
    rows = subject([{"time": 0}], TIMES, by_vein(TIMES)).rename(columns={"dose": "dose (mg)", "out": f"out ({unit})"})
    factors = [note.rpartition("by ")[2] for note in npsa.nca(rows).notes if "litres" in note]
    assert factors == ([f"{factor}."] if factor else [])
