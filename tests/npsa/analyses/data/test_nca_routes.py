"""Non-compartmental analysis where the route is uncertain, or a bolus and an infusion start minutes apart."""

import numpy as np
import pandas as pd
import pytest

import npsa

K = 0.2
V = 20.0
CL = K * V
ROUTE_DEPENDENT = ["auc_last", "auc_inf", "cl", "vz", "vss", "mrt"]
RICH = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 18, 24])


def by_vein(times, amount=100):
    return np.where(times > 0, amount / V * np.exp(-K * times.clip(0)), 0)


def by_mouth(times, ka):
    return 100 / V * ka / (ka - K) * (np.exp(-K * times) - np.exp(-ka * times))


def infused(times, amount, duration):
    return amount / duration / CL * (1 - np.exp(-K * times.clip(0, duration))) * np.exp(-K * (times - duration).clip(0))


def study(times, levels, doses=({"time": 0, "dose": 100},)):
    rows = pd.concat([pd.DataFrame({"time": times, "out": levels}), pd.DataFrame(doses)])
    return rows.sort_values("time", kind="stable").assign(id=1)


@pytest.mark.parametrize(
    ("times", "ka"), [([2, 4, 6, 8, 12, 24], 2.5), ([1, 2, 4, 8, 24], 1.2), ([1, 4, 8, 24], 1.2)], ids=str
)
def test_an_oral_dose_whose_rise_was_missed_gets_nothing_that_depends_on_the_route(times, ka):
    times = np.array(times, float)
    rows = study(times, by_mouth(times, ka))
    found = npsa.nca(rows)
    assert found.table.route[0] == "unknown"
    assert found.table[ROUTE_DEPENDENT].isna().all(axis=None)
    assert found.table.lambda_z[0] == pytest.approx(K, rel=0.05)
    assert not found.warnings
    assert any("`bolus='oral'` or `bolus='iv'`" in note for note in found.notes)
    assert np.isfinite(npsa.nca(rows, bolus="oral").table.cl[0])


def test_a_late_first_sample_serves_once_the_route_is_given():
    times = RICH[3:]
    assert npsa.nca(study(times, by_vein(times)), bolus="iv").table.vss[0] == pytest.approx(V)


def test_an_early_sample_is_known_in_the_unit_that_the_header_gives():
    rows = study(60 * RICH, by_vein(RICH)).rename(columns={"time": "Time (min)"})
    [row] = npsa.nca(rows).table.itertuples()
    assert row.route == "iv"
    assert [row.cl, row.vss] == pytest.approx([CL / 60, V])


def test_the_oral_doses_of_voriconazole_get_no_volume(reference):
    table = npsa.nca(reference / "voriconazole" / "data.csv").table
    assert table.groupby("route").vss.count().to_dict() == {"infusion": 50, "unknown": 0}


@pytest.mark.parametrize(("bolus_at", "infusion_at"), [(0, 0.05), (0, 0.25), (0, 0.3), (0.05, 0), (0.3, 0)])
@pytest.mark.parametrize("load", [50, 400], ids=["rising", "falling"])
def test_a_bolus_and_an_infusion_that_start_minutes_apart_are_one_dose(bolus_at, infusion_at, load):
    times = np.union1d(RICH, [4 + infusion_at])
    levels = by_vein(times - bolus_at, load) + infused(times - infusion_at, 200, 4)
    doses = [{"time": bolus_at, "dose": load}, {"time": infusion_at, "dose": 200, "dur": 4}]
    [row] = npsa.nca(study(times, levels, doses)).table.itertuples()
    assert (row.dose_time, row.dose, row.state) == (0, load + 200, "first dose")
    assert [row.cl, row.vss] == pytest.approx([CL, V], rel=0.015)


@pytest.mark.parametrize("additional", [-1, 9])
def test_they_are_one_dose_at_steady_state_too(additional):
    times = np.array([0.5, 1, 2.1, 3, 4, 6, 8, 12])
    levels = sum(by_vein(times + 12 * k) + infused(times + 12 * k - 0.1, 200, 2) for k in range(10))
    repeats = {"addl": additional, "ii": 12}
    doses = [{"time": 0, "dose": 100, **repeats}, {"time": 0.1, "dose": 200, "dur": 2, **repeats}]
    [row] = npsa.nca(study(times + 12 * max(additional, 0), levels, doses)).table.itertuples()
    assert (row.state, row.tau) == ("steady state", 12)
    assert row.cl == pytest.approx(CL, rel=0.01)


def test_two_tablets_that_were_charted_minutes_apart_are_one_dose():
    levels = 0.6 * by_mouth(RICH, 1.2) + 0.4 * by_mouth(RICH - 0.05, 1.2)
    [row] = npsa.nca(study(RICH, levels, [{"time": 0, "dose": 60}, {"time": 0.05, "dose": 40}])).table.itertuples()
    assert (row.dose, row.cl) == (100, pytest.approx(CL, rel=0.02))


def test_a_metabolite_that_is_measured_alone_after_an_infusion_has_no_volume():
    [row] = npsa.nca(study(RICH, by_mouth(RICH, 0.4), [{"time": 0, "dose": 100, "dur": 0.5}])).table.itertuples()
    assert np.isnan(row.vss)
    assert "go on rising after the infusion" in row.note


def test_an_infusion_hours_after_a_bolus_is_another_dose():
    levels = by_vein(RICH) + infused(RICH - 2, 200, 1)
    table = npsa.nca(study(RICH, levels, [{"time": 0, "dose": 100}, {"time": 2, "dose": 200, "dur": 1}])).table
    assert table.dose.tolist() == [100, 200]
