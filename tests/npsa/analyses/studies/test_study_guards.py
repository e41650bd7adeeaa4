"""What dosing studies show beside their main result, warn of and refuse, against closed forms for one compartment."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from threadpoolctl import threadpool_info, threadpool_limits

import npsa
from npsa import InputError
from npsa.analyses.exposure.conditions import Condition
from npsa.analyses.studies import basis
from npsa.analyses.studies.study import Study
from npsa.populations import smooth

from helpers import ONE_COMPARTMENT, bolus_study, data, lines, model

SD = np.sqrt(np.log(1 + 0.3**2))
PLAIN = "#Pri / CL,0,20 / V,1,99 / #Sec / Ke = CL/V / #Out / Y(1) = X(1)/V"
RENAL = "#Pri / CL,0,20 / V,1,99 / #Cov / crcl / #Sec / Ke = CL*(crcl/100)/V / #Out / Y(1) = X(1)/V"


def table(text):
    return pd.read_csv(io.StringIO(lines(text)), dtype=str)


ONLY_CL = table("parameter,median,cv / CL,5,30% / V,40,0")
BOTH = table("parameter,median,cv / CL,5,30% / V,40,20%")
ALIKE = table("parameter,median,cv / CL,5,0 / V,40,0")


def clearance_under(limit):
    return norm.cdf(np.log(limit / 5) / SD)


def pta(regimens, targets, population=ONLY_CL, text=PLAIN, **options):
    return npsa.pta(population, model=model(text), regimens=regimens, targets=targets, **options)


def said(messages, words):
    return any(words in message for message in messages)


@pytest.fixture(scope="module")
def run():
    """Boluses of 100, in patients of 60 to 71 kg."""
    study = bolus_study()
    study["wt"] = 60 + study.id.str[1:].astype(int)
    text = "#Pri / Ke,0.01,1 / V,1,100 / #Cov / wt / #Out / Y(1) = X(1)/(V*wt/70)"
    return npsa.evaluate(study, model(text), pd.DataFrame({"ke": [0.15, 0.5], "v": 20}), threads=1)


class TestAuc24:
    @pytest.mark.parametrize("name", ["auc24", "AUC24", "AUC_24", "auc24h", "AUC(24)"])
    def test_its_spellings(self, name):
        assert Condition.parsed(f"{name}/MIC >= 400") == Condition.of(name, 400, below=False)

    def test_a_limit_that_begins_with_24_is_not_taken_for_it(self):
        assert Condition.parsed("auc240 to 300") == Condition("auc", 240, 300, by_mic=False)

    def test_it_is_per_day_over_any_span_and_a_bare_auc_is_warned_of(self):
        template = data("id,time,dose,addl,ii,out / r,0,500,-1,8,. / r,8,.,.,.,-1")
        options = {"model": model(PLAIN), "mics": [1], "success": 300}
        for span, hours in (({}, 8), ({"start": 0, "end": 48}, 48), ({"start": 8, "end": 32}, 24)):
            daily = npsa.pta(ALIKE, template, measure="auc24", **options, **span)
            bare = npsa.pta(ALIKE, template, measure="auc", **options, **span)
            assert [daily.table["mean"][0], bare.table["mean"][0]] == pytest.approx([300, 300 * hours / 24], rel=1e-5)
            assert not daily.warnings
            assert said(bare.warnings, f"over {hours} h") == said(bare.warnings, "auc24") == (hours != 24)

    def test_a_bare_toxic_auc_is_warned_of_too(self):
        options = {"model": model(PLAIN), "regimens": "500 q12h", "targets": "peak > 1", "end": 12}
        assert said(npsa.dosing_table(ONLY_CL, toxic="auc > 700", **options).warnings, "auc24")

    def test_the_fitted_subjects_have_it(self, run):
        found = npsa.exposure(run, start=0, end=8)
        assert found[["auc24", "auc24_sd"]].to_numpy() == pytest.approx(3 * found[["auc", "auc_sd"]].to_numpy())


def test_a_table_names_the_steady_state_and_no_regimen_that_attains_nothing():
    options = {"model": model(PLAIN), "sizes": [100, 200], "intervals": [12], "draws": 200}
    reached = npsa.dosing_table(ONLY_CL, targets="auc24 > 40", **options)
    assert ("steady state " in reached.summary(), reached.stops) == (True, [])
    out_of_reach = npsa.dosing_table(ONLY_CL, targets="auc24 > 4000", **options)
    assert said(out_of_reach.stops, "comes near the target")
    assert "q12h" not in out_of_reach.summary()


class TestTheFirstDay:
    def test_it_stands_beside_the_steady_state_and_shows_a_load(self):
        regimens = ["500 q12h", "1500 then 500 q12h"]
        isolates = table("mic,n / 0.5,1 / 1,3")
        found = pta(regimens, "auc24/mic >= 180", mic_distribution=isolates)
        named = pta(regimens, "auc24/mic >= 180", mic_distribution=isolates, end=24)
        assert found.table.pta.tolist() == pytest.approx(
            2 * clearance_under(1000 / np.array([90, 180])).tolist(), abs=0.01
        )
        assert found.table.first_day.tolist() == named.table.pta.tolist()
        assert found.tables["cfr"].first_day.tolist() == pytest.approx(named.tables["cfr"].cfr.tolist())
        assert found.table.first_day[1] < found.table.pta[1] < found.table.first_day[3]
        assert not found.warnings
        assert "first_day" not in named.table

    def test_it_decides_among_loads_and_a_harmful_one_is_warned_of(self):
        options = {"model": model(PLAIN), "targets": "auc24 >= 120", "toxic": "peak > 60", "draws": 300}
        regimens = ["4000 then 500 q12h", "500 q12h", "1000 then 500 q12h"]
        assert npsa.dosing_table(ONLY_CL, regimens=regimens, **options).table.regimen[0] == regimens[2]
        assert said(npsa.dosing_table(ONLY_CL, regimens=regimens[:1], **options).warnings, "on its first day")

    @pytest.mark.parametrize("target", ["minimum >= 4", "time above 4 >= 100%"])
    def test_a_condition_on_every_moment_counts_from_the_first_peak(self, target):
        """The lowest level after the first peak is the first trough."""
        troughs = pta("1000 q12h over 1h", "trough >= 4", end=12).table.pta[0]
        found = pta("1000 q12h over 1h", target, end=24)
        beside = pta("1000 q12h over 1h", target)
        assert found.table.pta[0] == beside.table.first_day[0] == troughs > 0.5
        assert said(found.warnings, "from the first dose's peak")
        assert not beside.warnings
        as_asked = pta("1000 q12h over 1h", target, start=0, end=24)
        assert as_asked.table.pta[0] == 0
        assert said(as_asked.warnings, "before any drug is in")

    def test_the_empty_start_hides_no_harm(self):
        options = {"model": model(PLAIN), "regimens": "9000 q12h over 1h", "targets": "peak > 1", "end": 24}
        assert npsa.dosing_table(ALIKE, toxic="minimum > 20", draws=5, **options).table.risk[0] == 1

    def test_a_continuous_infusion_does_not_hide_its_slow_rise(self):
        found = pta("2400 q24h over 24h", "minimum > 1", ALIKE, end=24)
        assert found.table["mean"][0] == pytest.approx(20 * -np.expm1(-5 / 40), rel=0.02)

    def test_a_bolus_and_a_share_of_the_time_need_no_allowance(self):
        assert not pta("1000 q12h", "minimum >= 4", end=24).warnings
        assert not pta("1000 q12h over 1h", "time above 4 >= 50%", end=24).warnings
        assert said(pta("1000 q12h over 1h", "time above 4 >= 99%", end=24).warnings, "counts against the target")

    def test_a_span_that_ends_before_the_first_dose_is_warned_of(self):
        template = data("id,time,dose,out / r,0,.,-1 / r,8,500,. / r,20,.,-1")
        found = npsa.pta(ALIKE, template, model=model(PLAIN), targets="trough < 2", end=8)
        assert said(found.warnings, "ends before its first dose")


class TestTheDosingTable:
    @pytest.mark.parametrize("targets", [["auc24 150 to 250"], ["auc24 <= 250", "auc24 >= 150"]])
    def test_under_within_and_over(self, targets):
        found = npsa.dosing_table(ONLY_CL, model=model(PLAIN), targets=targets, sizes=[400, 600], intervals=[12])
        options = found.tables["options"]
        daily = np.array([800, 1200])
        assert options.under.tolist() == pytest.approx(1 - clearance_under(daily / 150), abs=0.003)
        assert options.over.tolist() == pytest.approx(clearance_under(daily / 250), abs=0.003)
        assert (options.under + options.within + options.over).tolist() == pytest.approx([1, 1])
        assert options["median"].tolist() == pytest.approx(daily / 5, rel=0.003)
        assert f"{found.table.under[0]:.1%}" in found.summary()

    def test_they_are_weighed_over_the_isolates(self):
        isolates = table("mic,n / 0.25,1 / 1,6 / 4,3")
        options = {"model": model(PLAIN), "regimens": "500 q12h", "mic_distribution": isolates, "draws": 5}
        row = npsa.dosing_table(ALIKE, targets="auc24/mic 100 to 400", **options).table.iloc[0]
        assert row[["under", "within", "over", "median"]].tolist() == pytest.approx([0.3, 0.6, 0.1, 200], rel=1e-5)

    def test_no_regimen_is_named_where_none_keeps_the_risk(self):
        options = {"regimens": "750 q12h", "targets": "auc24 > 100", "toxic": "auc24 > 700", "draws": 100}
        found = npsa.dosing_table(ONLY_CL, model=model(RENAL), covariates={"crcl": [20, 100]}, **options)
        [stop] = found.stops
        assert "crcl 20" in stop
        assert ["750 q12h" in line for line in found.summary().splitlines() if line.startswith("crcl")] == [False, True]
        assert found.table.keeps_risk.tolist() == [False, True]


class TestImpossibleSubjects:
    """Below an X of 50, each model has a negative clearance or volume."""

    HEAD = "#Pri / CL,0,20 / V,1,99 / #Cov / x / #Sec / S = (x - 50)*0.02"
    MODELS = (
        f"{HEAD} / Ke = CL*S/V / #Out / Y(1) = X(1)/V",
        f"{HEAD} / Ke = CL/V / #Out / Y(1) = 2*X(1)/(V*S)",
        f"{HEAD} / #Dif / XP(1) = RATEIV(1) - (CL*S/V + 2)*X(1) + X(2) / XP(2) = 2*X(1) - X(2) / #Out / Y(1) = X(1)/V",
    )

    @pytest.mark.parametrize("text", MODELS)
    def test_they_never_attain(self, text):
        options = {"covariates": {"x": [(25, 125)]}, "draws": 200}
        for target, end in (("peak > 0", 24), ("peak < 99999", None)):
            found = pta("500 q12h over 1h", target, text=text, end=end, **options)
            assert found.table.loc[0, ["pta", "impossible", "no_steady_state"]].tolist() == pytest.approx(
                [0.75, 0.25, 0]
            )
            assert said(found.warnings, "negative clearance")
            assert not said(found.warnings, "no steady state")

    def test_they_are_harmed_and_have_no_levels(self):
        options = {
            "model": model(self.MODELS[0]),
            "regimens": "500 q12h",
            "covariates": {"x": "25:125"},
            "draws": 40,
        }
        assert npsa.dosing_table(ONLY_CL, targets="peak > 0", **options).table.risk[0] == pytest.approx(0.25)
        found = npsa.simulate(ONLY_CL, end=24, **options).tables
        assert found["exposure"].auc.isna().tolist() == (found["exposure"].x < 50).tolist()
        samples = found["data"].dropna(subset="OUT")
        assert set(samples.ID[samples.OUT == -99]) == set(found["exposure"].id[found["exposure"].x < 50])

    def test_a_template_with_nobody_else_is_refused(self):
        template = data("id,time,dose,out,x / r,0,500,.,80 / r,12,.,-1,20")
        with pytest.raises(InputError, match="negative clearance, volume or bioavailability to every subject"):
            npsa.pta(ONLY_CL, template, model=model(self.MODELS[0]), targets="peak > 0")

    def test_cells_that_grow_are_possible(self):
        text = (
            "#Pri / CL,0,20 / V,1,99 / #Ini / X(2) = 100 / #Dif / XP(1) = RATEIV(1) - CL*X(1)/V"
            " / XP(2) = (0.3 - 0.01*X(1)/V)*X(2) / #Out / Y(1) = X(2)/V"
        )
        assert pta("500 q12h", "peak > 0", text=text, end=24, draws=20).table.pta[0] == 1


def test_a_running_total_in_another_output_leaves_the_steady_state_alone():
    text = (
        "#Pri / CL,0,20 / V,1,99 / #Dif / XP(1) = RATEIV(1) - CL/V*X(1) / XP(2) = X(1)/V"
        " / #Out / Y(1) = X(1)/V / Y(2) = X(2) / #Err / G=1! / 0.1,0.1,0,0 / 0.1,0.1,0,0"
    )
    assert pta("500 q12h", "auc24 > 1", ALIKE, text, draws=5).table["mean"][0] == pytest.approx(200, rel=1e-5)


class TestWhatWasStudied:
    def test_a_run_warns_of_covariates_doses_and_routes(self, run):
        def warnings(regimen, **options):
            return npsa.pta(run, regimens=regimen, targets="peak > 1", draws=20, **options).warnings

        assert not warnings("100 q12h")
        assert not warnings("1.5/kg q12h", covariates={"wt": [60, 73]})
        assert said(warnings("100 q12h", covariates={"wt": 145}), "Is it in pounds?")
        assert said(warnings("100 q12h", covariates_from=table("wt / 65 / 3.2")), "WT is 3.2, far outside")
        assert said(warnings("100/kg q12h"), "times the largest bolus")
        assert said(warnings("0.1 q12h"), "less than the smallest")
        assert said(warnings("100 q12h over 1h"), "no dose by the route")
        template = data("id,time,dose,dur,out,wt / r,0,100,1,.,65 / r,8,.,.,-1,65")
        assert said(npsa.simulate(run, template, draws=2).warnings, "no dose by the route")

    def test_a_table_warns_only_of_the_doses_that_it_shows(self, run):
        options = {"sizes": [100, 5000], "intervals": [12], "draws": 20}
        assert not npsa.dosing_table(run, targets="peak > 1", **options).warnings
        assert said(npsa.dosing_table(run, targets="peak > 100", **options).warnings, "dose of 5000")

    def test_a_published_population_does_so_too_and_says_what_it_cannot_check(self):
        ranged = table("parameter,median,cv,min,max / CL,5,30%,, / V,40,0,, / crcl,80,30%,30,150")
        assert said(pta("500 q12h", "peak > 1", ranged, RENAL, covariates={"crcl": "10:40"}).warnings, "CRCL is 10,")
        found = pta("500 q12h", "peak > 1", text=RENAL, covariates={"crcl": 60})
        assert not found.warnings
        assert said(found.notes, "no range for CRCL")

    def test_the_tail_of_a_population_is_not_beyond_it(self):
        wide = table("parameter,median,cv / CL,5,30% / V,40,0 / crcl,80,70%")
        assert not pta("500 q12h", "peak > 1", wide, RENAL, draws=5000).warnings


class TestSamplingTimes:
    def designed(self, regimen, allowed_times, **options):
        return npsa.sampling_times(BOTH, regimen, model=model(PLAIN), allowed_times=allowed_times, samples=1, **options)

    def test_a_sample_before_the_dose_is_the_trough(self):
        found = self.designed("1000 q12h", [(0, 0)], aim="AUC24").table.set_index("design")
        assert found.times["best 1"] == "0"
        assert found.error_auc["best 1"] == pytest.approx(found.error_auc["trough"], rel=0.06)

    def test_an_allowed_time_with_no_drug_is_named_and_a_time_is_not_rounded(self):
        found = self.designed("1000 q168h over 1h", [(0, 0), (100.25, 100.25)], end=168)
        assert found.table.times[1] == "100.25"
        assert said(found.warnings, "nothing of the allowed times 0 to 0")

    @pytest.mark.parametrize("sd_from", ["observation", "prediction"])
    def test_the_promise_is_that_of_the_likelihood_in_use(self, sd_from):
        """Two samples of a constant level, whose posterior is found on a grid."""
        text = f"{PLAIN} / #Err / L=3! / 0, 0.25, 0, 0"
        population = table("parameter,median,cv / CL,4,60% / V,40,0")
        options = {"model": model(text), "allowed_times": [(6, 6), (18, 18)], "sd_from": sd_from}
        found = npsa.sampling_times(population, "2400 q24h over 24h", **options)

        rng = np.random.default_rng(0)
        log_sd = np.sqrt(np.log1p(0.6**2))
        true = 25 * rng.lognormal(0, log_sd, (6000, 1))
        grid = 25 * np.exp(log_sd * norm.ppf((np.arange(300) + 0.5) / 300))
        weights = 1.0
        for _ in range(2):
            seen = rng.normal(true, np.hypot(3, 0.25 * true))
            weights *= norm.pdf(seen, grid, np.hypot(3, 0.25 * (seen if sd_from == "observation" else grid)))
        errors = weights @ np.log(grid) / weights.sum(axis=1) - np.log(true[:, 0])
        assert found.table.error_auc[2] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.06)
        assert f"SD from the {sd_from}" in " ".join(found.summary().split())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sizes": range(1, 10**9)}, "999,999,999 sizes, over the limit of 100"),
        ({"intervals": range(1, 22)}, "21 intervals"),
        ({"sizes": range(1, 101), "intervals": range(1, 7)}, "600 regimens"),
        ({"targets": ["peak > 1"] * 21}, "21 conditions"),
        ({"covariates": {"crcl": ",".join(map(str, range(1, 102)))}}, "101 values of one covariate"),
        ({"covariates": {"crcl": range(1, 31), "wt": range(1, 31)}}, "900 strata"),
        ({"sizes": range(1, 101), "intervals": [8, 12], "covariates": {"crcl": range(1, 61)}}, "12,000 arms"),
        ({"sizes": range(1, 101), "draws": 10**6}, "100,000,000 profiles"),
    ],
)
def test_too_large_a_study_is_refused_before_any_work(options, words, monkeypatch):
    monkeypatch.delattr(basis, "chosen_population")
    usual = {"targets": "peak > 1", "sizes": [500], "intervals": [12], "covariates": {"crcl": 80}}
    with pytest.raises(InputError, match=words):
        npsa.dosing_table(ONLY_CL, model=model(RENAL), **usual | options)


def test_too_many_mics_are_refused():
    with pytest.raises(InputError, match="10,000 MICs"):
        pta("500 q12h", "peak/mic > 1", mics=np.arange(1, 10_001))


def test_one_thread_is_one_for_the_smooth_population_and_for_blas(monkeypatch):
    class AskedError(Exception):
        pass

    def subjects(_, threads):
        raise AskedError(threads)

    def measured(*_):
        raise AskedError(max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"))

    monkeypatch.setattr(smooth, "Subjects", subjects)
    monkeypatch.setattr(Study, "measured", measured)
    run = npsa.fit(bolus_study(4), model(ONE_COMPARTMENT), labels={"time": "Hours"}, threads=1)
    for population in ("smooth", "support"):
        with threadpool_limits(2), pytest.raises(AskedError, match=r"^1$"):
            npsa.pta(run, regimens="100 q12h", targets="peak > 1", population=population, threads=1)
