"""The stops, warnings and notes of dose advice, for a population from the literature and for a fitted run alike."""

import tracemalloc

import pandas as pd
import pytest

import npsa
from benchmarks import slips
from npsa import InputError

from helpers import data, model
from ward import AUC, MODEL, NEW, POPULATION, advise, flowing, said, treated, with_ranges


@pytest.fixture(scope="module")
def populations(tmp_path_factory):
    return slips.populations(tmp_path_factory.mktemp("slips"), seed=1)


@pytest.fixture(params=["run", "literature"])
def guarded(request, populations):
    """`dose` with a population whose patients weighed 42 to 140 kg, and had about 1,000 mg by infusion."""
    given = populations["run"]
    if request.param == "literature":
        ranges = with_ranges(wt=(42, 140), crcl=(30, 140), dose=(500, 2000))
        given = {"run": ranges, "model": model(MODEL)}

    def dose(patient=None, **options):
        options = {"start": 72, "duration": 2, "threads": 1, **options}
        return npsa.dose(patient=data(patient or treated()), **given, **options)

    return dose


def test_clean_input_draws_no_warning(guarded):
    for advice in (guarded(**AUC), guarded(NEW, **AUC), guarded(target=15, interval=12)):
        assert (advice.warnings, advice.table.advised.all()) == ([], True)


@pytest.mark.parametrize(
    ("covariates", "level_of_message", "words"),
    [
        ({"wt": 1.1}, "stop", "WT is 1.1, far outside"),
        ({"wt": 70000}, "stop", "Is it in grams?"),
        ({"wt": 240}, "warning", "Is it in pounds?"),
        ({"crcl": 1.6}, "stop", "Is it in mL/s?"),
        ({"crcl": 15}, "warning", "CRCL is 15, outside"),
    ],
)
def test_a_covariate_beyond_those_studied(guarded, covariates, level_of_message, words):
    advice = guarded(treated(-99, **covariates), **AUC)
    [message] = [each for each in advice.warnings if words in each]
    assert (message.level, message.startswith("data.csv, line 2, subject p")) == (level_of_message, True)


def test_without_a_range_the_distribution_or_the_reference_value_serves_and_the_lack_is_noted():
    described = pd.concat([POPULATION, pd.DataFrame({"parameter": ["wt"], "median": [75], "cv": [0.2]})])
    assert said(advise(treated(-99, wt=20), described, **AUC).warnings, "that DataFrame describes")
    bare = advise(treated(-99, wt=1.1), **AUC)
    assert said(bare.stops, "the model's reference value of 70")
    assert said(advise(treated(-99, wt=4.8), **AUC).stops, "If the study had such patients")
    assert said(advise(treated(-99, wt=18), **AUC).warnings, "WT is 18, outside")
    assert said(bare.notes, "gives no range for WT, CRCL")
    assert said(bare.notes, "does not say what doses were studied")
    assert advise(population=with_ranges(wt=(40, 150), crcl=(20, 150), dose=(500, 2000)), **AUC).notes == []
    with pytest.raises(InputError, match="Did you mean 'crcl'"):
        advise(population=with_ranges(crlc=(20, 150)), **AUC)


@pytest.mark.parametrize(
    ("options", "level_of_message", "words"),
    [
        ({"target": 500, "interval": 12}, "stop", "if for an AUC write `targets=['auc24 = 500']`"),
        ({"target": 60, "interval": 12}, "warning", "times the patient's own"),
        ({"measure": "auc24", "target": 50, "interval": 12}, "warning", "% of the patient's own"),
        ({"target": 15, "interval": 12, "duration": 0}, "warning", "`duration`"),
        ({"target": 15, "interval": 12, "duration": 0.25}, "warning", "none of the patient's took less than 2"),
        ({"target": 15, "interval": 12, "after": 13}, "warning", "Check `targets=['level at 13 = 15']` and `interval`"),
        ({"target": 15, "interval": 2.5}, "warning", "Check `interval`"),
        ({"target": 15, "interval": 12, "start": 720}, "warning", "Check `start`"),
    ],
)
def test_advice_that_is_unlike_the_patients_own_doses(guarded, options, level_of_message, words):
    assert level_of_message in [message.level for message in guarded(**options).warnings if words in message]


def test_a_formula_that_makes_the_clearance_negative_is_a_stop():
    straight = MODEL.replace("CL*crcl/100", "CL*(1 + 0.02*(crcl - 66))")
    assert said(advise(treated(-99, crcl=15), text=straight, **AUC).stops, "negative clearance")
    assert advise(treated(-99, crcl=60), text=straight, **AUC).stops == []


def test_a_dose_that_is_written_twice_is_a_stop_and_a_level_a_warning(guarded):
    header, dose, sample = treated().split(" / ")
    assert said(guarded(" / ".join([header, dose, dose, sample]), **AUC).stops, "counts twice (line 3)")
    twice = guarded(" / ".join([header, dose, sample, sample]), **AUC)
    assert (said(twice.warnings, "counts twice (line 4)"), twice.stops) == (True, [])


def test_a_first_dose_is_set_against_the_studys(guarded):
    assert said(guarded(NEW, target=500, interval=12).stops, "times the largest")
    assert said(guarded(treated(-99, amount=1), **AUC).warnings, "DOSE of 1")


def test_a_peak_that_is_taken_for_a_trough_is_caught_with_nothing_to_compare_with():
    fast = POPULATION.assign(median=[6.0, 18.0])
    aim = {"target": 20, "interval": 24, "duration": 0.5}
    assert said(advise(NEW, fast, **aim).warnings, "nearly all of the drug is gone")
    [unchecked] = advise(NEW, fast, **aim, after=1).warnings
    assert unchecked.startswith("NOTHING IS KNOWN TO CHECK THIS AMOUNT AGAINST")


def test_a_load_is_not_taken_for_the_patients_regimen():
    slow = POPULATION.assign(median=[0.3, 50.0])
    for doses in ("p,0,1000,.,70,100", "p,0,600,.,70,100 / p,4,400,.,.,. / p,16,75,.,.,."):
        patient = f"id,time,dose,out,wt,crcl / {doses} / p,20,.,19,.,."
        assert advise(patient, slow, window=(15, 30), interval=12, start=28, duration=0).warnings == []
        slipped = advise(patient, slow, window=(1.5, 3), interval=12, start=28, duration=0)
        assert said(slipped.warnings, "the target or the window")


@pytest.mark.parametrize("aim", [{"target": 65}, {"target": 65, "doses": 1}, {"window": (65, 130)}])
def test_an_aim_far_above_what_a_load_gave_is_named(aim):
    patient = "id,time,dose,out,wt,crcl / p,0,1000,.,70,100 / p,11,.,19,.,."
    advice = advise(patient, POPULATION.assign(median=[0.3, 50.0]), interval=12, start=12, duration=0, **aim)
    assert said(advice.warnings, "the unit and the decimal point of the target or the window")


@pytest.mark.parametrize(
    "doses",
    [
        "p,0,500,.,.,.,70,100 / p,4,500,.,.,.,.,.",
        "p,0,900,.,.,.,70,100 / p,4,150,.,.,.,.,. / p,7,250,.,.,.,.,. / p,8,150,.,.,.,.,. / p,20,75,.,.,.,.,.",
        "p,0,40,-1,6,.,70,100 / p,20,40,.,.,.,.,.",
    ],
)
def test_an_irregular_history_is_not_taken_for_another_regimen(doses):
    patient = f"id,time,dose,addl,ii,out,wt,crcl / {doses} / p,27,.,.,.,22,.,."
    advice = advise(patient, POPULATION.assign(median=[0.3, 50.0]), window=(15, 30), interval=24, start=44, duration=0)
    assert not said(advice.warnings, "the patient's own")
    assert not said(advice.warnings, "Check `interval`")


def test_a_load_above_the_studys_doses_is_a_warning():
    slow = with_ranges(dose=(50, 700)).assign(median=[0.3, 50.0, None])
    patient = "id,time,dose,addl,ii,out,wt,crcl / p,0,300,1,12,.,70,100 / p,23,.,.,.,11,.,."
    aim = {"target": 27, "interval": 12, "start": 24, "duration": 0}
    assert said(advise(patient, slow.assign(max=[None, None, 500]), **aim).warnings, "The loading dose of")
    assert advise(patient, slow.assign(max=[None, None, 1000]), **aim).warnings == []


@pytest.mark.parametrize("volume", ["V*wt/60", "V*wt/60*(wt/70)**0.1"])
def test_only_a_divisor_of_a_thousand_leaves_a_weight_unchecked(volume):
    text = MODEL.replace("V*wt/70", volume)
    assert said(advise(treated(-99, wt=3000), text=text, **AUC).stops, "WT is 3000")
    assert not said(advise(text=text, **AUC).warnings, "WT")


@pytest.mark.parametrize(("earlier", "infused", "is_stopped"), [(1000, 300, True), (50, 4000, False)])
def test_an_infusion_that_follows_a_steady_state_is_the_patients_own_dose(earlier, infused, is_stopped):
    rows = f"p,0,{earlier},1,-1,12,.,70,100 / p,12,{infused},48,.,.,.,.,. / p,59,.,.,.,.,-99,.,."
    patient = f"id,time,dose,dur,addl,ii,out,wt,crcl / {rows}"
    advice = advise(patient, interval=24, duration=24, start=60, window=(15, 25))
    assert said(advice.stops, f"against {infused / 2:g}") == is_stopped
    assert bool(advice.stops) == is_stopped


def test_one_amount_that_is_aimed_at_a_horizon_is_followed_past_it():
    options = {"target": 10, "interval": 12, "doses": 2, "same_dose": True, "start": 0}
    assert said(advise(NEW.replace("70,100", "70,20"), **options).warnings, "If these doses are kept up")


def test_a_weight_in_grams_is_a_stop_even_where_nothing_is_known_of_the_study():
    per_kg = MODEL.replace("V*wt/70", "V*wt*0.014")
    assert said(advise(treated(-99, wt=3000), text=per_kg, **AUC).stops, "Is it in grams?")
    in_grams = MODEL.replace("V*wt/70", "V*wt/1000*0.014")
    assert not said(advise(treated(-99, wt=70000), text=in_grams, **AUC).warnings, "WT")


def test_a_covariate_that_leaves_the_model_unsolvable_is_named():
    rooted = MODEL.replace("CL*crcl/100", "CL*sqrt(2 - crcl/100)")
    with pytest.raises(InputError, match="CRCL is 6000, far outside"):
        advise(treated(crcl=6000), text=rooted, **AUC)


def test_a_tenfold_dose_is_named_even_if_the_load_was_as_large():
    rows = [f"p,{12 * k},{amount},.,70,100" for k, amount in enumerate((1000, 100, 100, 1000, 100))]
    patient = " / ".join(["id,time,dose,out,wt,crcl", *rows, "p,50,.,-99,.,."])
    advice = advise(patient, POPULATION.assign(median=[0.3, 50.0]), window=(15, 30), interval=12, start=60, duration=0)
    assert said(advice.warnings, "line 5, subject p: DOSE of 1000 looks mistyped")


def test_a_regimen_that_begins_just_after_a_dose_or_long_after_it(guarded):
    patient = treated().replace("71.5", "59.5")
    assert said(guarded(patient, **AUC, start=62.5).warnings, "h after the patient's last. Check `start`")
    late = guarded(patient, **AUC, start=96)
    assert (said(late.notes, "in the 36 h before the start"), late.warnings) == (True, [])


def test_the_least_bad_of_options_that_all_overdose_is_no_advice():
    advice = advise(treated(-99, crcl=15), **AUC | {"sizes": [1000, 1500]}, start=400)
    assert said(advice.stops, "EVERY OPTION IS FAR OVER THE AIM")
    assert not advice.tables["options"].advised.any()


def test_a_later_effect_does_not_hide_a_level_that_does_not_fit():
    text = MODEL.replace("X(1)/Vc /", "X(1)/Vc / Y(2) = 10 /") + " / 1, 0, 0, 0"
    patient = "id,time,dose,dur,addl,ii,out,outeq,wt,crcl / p,0,1000,2,5,12,.,.,70,100"
    patient += " / p,35,.,.,.,.,140,1,.,. / p,70,.,.,.,.,10,2,.,."
    assert said(advise(patient, text=text, **AUC).stops, "OUT of 140")


def test_a_repeat_that_is_right_points_to_the_level_that_was_wrong():
    patient = treated(11).replace(" / p,71.5", " / p,35.5,.,.,.,.,70,.,. / p,71.5")
    assert said(advise(patient, **AUC).warnings, "OUT of 70")


def test_amounts_are_compared_alike_when_time_is_in_minutes():
    patient = "id,time,dose,out,wt,crcl / p,0,.,-99,70,100"
    per_minute = with_ranges(dose=(500, 2000)).assign(median=[4 / 60, 50, None])
    aim = {
        "measure": "auc24",
        "interval": 720,
        "duration": 120,
        "start": 0,
        "same_dose": True,
        "labels": {"time": "min"},
    }
    usual = advise(patient, per_minute, target=500, **aim)
    assert (usual.table.dose[0], usual.warnings) == (pytest.approx(900, rel=0.1), [])
    assert said(advise(patient, per_minute, target=5000, **aim).warnings, "times the largest dose")


@pytest.mark.parametrize("trough", [140, 0.1])
def test_a_latest_level_that_does_not_fit_stops_the_advice(guarded, trough, tmp_path):
    earlier = treated(trough).replace(" / p,71.5", " / p,23.5,.,.,.,.,12,.,. / p,71.5")
    advice = guarded(earlier, **AUC, out=tmp_path)
    page = (tmp_path / "patient.html").read_text()
    assert advice.stops[0].startswith(f"data.csv, line 4, subject p: OUT of {trough}, at time 71.5, does not fit")
    assert (advice.summary().startswith("STOP: "), "Doses:" in advice.summary()) == (True, False)
    for text in (page, flowing(advice)):
        assert "dose by dose (NOT ADVISED. Check and repeat the level)" in text
    assert ('<p class="verdict">' in page, '<tr class="chosen">' in page) == (False, False)
    assert (advice.table.dose[0] > 0, advice.table.advised.any()) == (True, False)


def test_a_level_during_an_infusion_stops_the_advice_sooner(guarded):
    patient = "id,time,dose,dur,addl,ii,out,wt,crcl / p,0,1000,2,5,12,.,70,100 / p,{},.,.,.,.,{},.,."
    assert said(guarded(patient.format(61.9, 52), **AUC).stops, "drawn during an infusion")
    assert guarded(patient.format(62, 52), **AUC).stops == []
    assert guarded(patient.format(61.9, 30), **AUC).warnings == []


def test_a_censored_level_fits_unless_it_is_on_the_wrong_side():
    patient = "id,time,dose,dur,addl,ii,out,cens,wt,crcl / p,0,1000,2,5,12,.,.,70,100 / p,63,.,.,.,.,{},1,.,."
    assert advise(patient.format(200), **AUC).stops == []
    assert said(advise(patient.format(2), **AUC).stops, "OUT of below 2")


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ((100, 70, 45), "CRCL is falling fast: it was 100 at time 0, and is now 45"),
        ((50, 52, 75), "CRCL is rising fast"),
        ((100, 95, 88), None),
    ],
)
def test_a_covariate_that_is_moving_fast_is_named(values, words):
    rows = [f"p,{time},1000,2,.,70,{value}" for time, value in zip((0, 24, 48), values, strict=True)]
    advice = advise(" / ".join(["id,time,dose,dur,out,wt,crcl", *rows, "p,49,.,.,-99,.,."]), **AUC)
    assert said(advice.warnings, words) if words else not said(advice.warnings, "CRCL")


def test_a_slow_change_is_no_fast_one_but_a_leap_is_named():
    patient = "id,time,dose,dur,out,wt,crcl / p,0,1000,2,.,70,100 / p,2000,1000,2,.,.,{} / p,2001,.,.,-99,.,."
    assert not said(advise(patient.format(60), **AUC, start=2012).warnings, "CRCL")
    assert said(advise(patient.format(10), **AUC, start=2012).warnings, "CRCL leaps from 100 to 10")


def test_the_notes_of_a_fit_are_not_repeated():
    study = data("id,time,dose,dur,out,wt,crcl / a,0,1000,.,.,70,100 / a,2,.,.,17,.,.")
    run = npsa.evaluate(study, model(MODEL), pd.DataFrame({"cl": [4.0], "v": [50.0], "prob": [1.0]}))
    assert said(run.warnings, "a dose with no DUR was read as a bolus")
    for later in (
        npsa.dose(run, data(NEW), target=15, start=0, interval=12),
        npsa.validate(run, folds=0, simulations=50),
    ):
        assert "no DUR" not in later.summary()


def test_long_lists_are_refused_at_once():
    with pytest.raises(InputError, match="over 5,000 sizes"):
        advise(**AUC | {"sizes": range(10**12)})
    with pytest.raises(InputError, match="over 24 intervals"):
        advise(**AUC | {"intervals": range(1, 100)})


@pytest.mark.slow
def test_a_year_of_doses_and_a_long_horizon_take_little_memory(tmp_path):
    patient = "id,time,dose,dur,addl,ii,out,wt,crcl / p,0,1000,2,729,12,.,70,100 / p,8759.5,.,.,.,.,14,.,."
    advise(**AUC).plot()  # What is imported and compiled on first use is not counted.
    tracemalloc.start()
    advice = advise(patient, start=8760, target=15, interval=12, doses=40, same_dose=True, out=tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ((tmp_path / "course.png").exists(), advice.table.dose[0]) == (True, pytest.approx(1050, rel=0.1))
    assert peak < 250e6


@pytest.mark.parametrize("source", ["run", pytest.param("literature", marks=pytest.mark.slow)])
def test_clean_patients_are_seldom_warned_of(populations, source):
    found = slips.tally(populations[source], patients=50, slips_each=0, seed=2)
    assert len(found.warned) <= 5, found.warned
    assert len(found.stopped) <= 1, found.stopped


@pytest.mark.parametrize("source", ["run", pytest.param("literature", marks=pytest.mark.slow)])
def test_a_slip_that_moves_the_advice_threefold_is_named(populations, source):
    found = slips.tally(populations[source], patients=6, slips_each=7, seed=3)
    assert found.slips >= len(slips.SLIPS)
    assert found.unnoticed == []
    assert found.moved > found.slips / 4


def test_an_aim_far_above_every_level_of_the_study_rests_on_the_model_alone(populations):
    def warned_of(peak):
        options = {"targets": [f"level at 2 = {peak}"], "interval": 48, "doses": 1, "start": 72, "duration": 2}
        advice = npsa.dose(patient=data(treated()), **populations["run"], **options, threads=1)
        return any("rests on the model alone" in warning for warning in advice.warnings)

    highest = npsa.read_population(populations["run"]["run"]).studied.highest_levels[0]
    assert (warned_of(1.2 * highest), warned_of(2.5 * highest)) == (False, True)
