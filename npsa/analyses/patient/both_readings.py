"""What to make of a level that may be a blunder, or may be the first sign of a change in the patient.

One level cannot say which. So the advice stops, and both *readings* are shown: that the level is wrong, and that it is
right. That happens when a recent level does not fit its forecast, and when a level that points to too much drug has
been discounted at a cost to the dose, unless a later level contradicts it. It also happens when the last day's levels
are best explained by a sudden change. Any other level that is discounted is named.

A level is *believed* if its residual error has no blunders and no heavy tails. Its *discount* is the share of the
posterior that would move if it were. A `Supposition` is the patient's posterior under one such assumption.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

from npsa.analyses.patient.dose_choice import ChosenDoses
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_request import DoseRequest
from npsa.analyses.patient.dose_response import PatientModel
from npsa.analyses.patient.level_checks import Misfit
from npsa.analyses.patient.level_fits import FAR_SDS, LevelFit, level_fits, levels_table, with_chance
from npsa.analyses.patient.measured_levels import MeasuredLevel, mask_of, measured_levels
from npsa.analyses.patient.reading_doses import ReadingDoser
from npsa.analyses.patient.recovery import recovery_messages
from npsa.analyses.patient.what_if import Supposition, WhatIf
from npsa.likelihood.error_families.blunders import blunder_log_terms
from npsa.likelihood.error_families.registry import families_of
from npsa.likelihood.residual_error import ResidualError
from npsa.populations.blunders import allowing_blunders
from npsa.populations.population import Population
from npsa.results.smooth import LIKELY_A_BLUNDER
from pkmodels.errors import located
from pkmodels.notes import Kind, Level, Note, at_level

_SUDDEN_CHANGE_SHARE = 0.01  # One level in so many is taken to follow a sudden change, as one is to be a blunder.
_WORTH_BELIEVING = 0.1  # Believing a level with a smaller discount than this could hardly change a dose.
_FOLLOWED_SDS = 2.0  # A posterior follows a level if it comes within this many SDs of the residual error.
_UNMET_SDS = 1.0  # A sudden change is looked for if the posterior is this many SDs short of a recent level.
_CONTRADICTS = 0.025  # A later level contradicts one if, were that right, one so far back would have this chance.


@dataclass(frozen=True)
class BothReadings:
    """The `levels` in doubt, and a `table` with a row for the reading "wrong" and one for "right".

    The table's levels are those at the `start` that was asked for.
    """

    levels: list[MeasuredLevel]
    start: float
    table: pd.DataFrame

    def holds_beyond(self, time: float) -> bool:
        """Whether either reading has a hold that ends after this time."""
        return bool((self.table["hold_until"] > time).any())


@dataclass(frozen=True)
class JudgedLevels:
    """A `table` of the patient's levels, the `stops` and other `remarks` on them, and any `readings`."""

    table: pd.DataFrame
    stops: list[str]
    remarks: list[str]
    readings: BothReadings | None


def judge_levels(
    patient: PatientModel,
    plan: DosePlan,
    request: DoseRequest,
    advised: ChosenDoses,
    direction: Direction,
    misfits: list[Misfit],
    seed: int,
) -> JudgedLevels:
    """Judge the levels on which the `advised` doses rest. The `misfits` have drawn their stops already.

    The plan has the patient's whole history, and doses move the aim's output in `direction`.
    """
    levels = measured_levels(plan.subject)
    if not levels:
        return JudgedLevels(levels_table([], plan), stops=[], remarks=[], readings=None)
    what_if = WhatIf(patient.population, plan, levels, seed)
    fits = level_fits(patient, plan, levels, what_if)
    doser = ReadingDoser(request, plan, direction)
    judge = _LevelJudge(plan, fits, what_if, doser)

    named = [level for misfit in misfits for level in misfit.levels]
    # Where several levels are in doubt, the readings are of those that point to too much drug.
    alarming = [misfit for misfit in misfits if judge.may_mean_too_much(misfit.levels[0], misfit.is_high)]
    in_doubt = [level for misfit in alarming for level in misfit.levels]
    stops = []
    remarks = []
    for group in judge.costly_groups(advised, except_for=named):
        named += [fit.level for fit in group]
        contradiction = judge.contradiction_of(group)
        if contradiction is None:
            stops.append(judge.discount_stop(group))
            in_doubt += [fit.level for fit in group]
        else:
            remarks.append(judge.contradicted_warning(group, contradiction))
    if not in_doubt and _has_learnt_to_be_tolerant(patient.population):
        in_doubt = judge.signs_of_a_sudden_change(advised)
        named += in_doubt
        if in_doubt:
            stops.append(judge.sudden_change_stop(in_doubt[-1]))
    remarks += judge.remarks(except_for=named)

    in_doubt = in_doubt or [level for misfit in misfits for level in misfit.levels]
    if not in_doubt:
        of_recovery = recovery_messages(patient, plan, advised, doser)
        stops += at_level(Level.STOP, of_recovery)
        remarks += at_level(Level.WARNING, of_recovery)
        return JudgedLevels(levels_table(fits, plan), stops, remarks, readings=None)
    readings = judge.both_readings(sorted(in_doubt, key=lambda level: level.moment))
    chance_of_wrong = float(readings.table["chance"].iloc[0])
    if not math.isnan(chance_of_wrong):
        # This chance also allows for a sudden change, and the page must not give two for one level.
        fits = with_chance(fits, in_doubt, chance_of_wrong)
    return JudgedLevels(levels_table(fits, plan), stops, remarks, readings)


def _has_learnt_to_be_tolerant(population: Population) -> bool:
    """Whether the population has variation or heavy tails, under which a sudden change can pass for nothing unusual."""
    return bool(population.variation.terms) or any(family.has_heavy_tails for family in families_of(population.model))


class _LevelJudge:
    """Tries what believing some of one patient's levels would do, and words what it finds."""

    def __init__(self, plan: DosePlan, fits: list[LevelFit], what_if: WhatIf, doser: ReadingDoser) -> None:
        self._plan = plan
        self._fits = fits
        self._what_if = what_if
        self._doser = doser

    def may_mean_too_much(self, level: MeasuredLevel, is_high: bool) -> bool:
        """Whether a level on this side may point to too much drug. For another output than the aim's, either may."""
        if level.sample.output != self._plan.outeq - 1:
            return True
        return is_high != (self._doser.direction == Direction.LOWER)

    def costly_groups(self, advised: ChosenDoses, except_for: list[MeasuredLevel]) -> list[list[LevelFit]]:
        """The groups of discounted levels that, if they were believed, would materially lower the doses."""
        candidates = []
        for fit in self._fits:
            may_matter = fit.is_discounted or fit.discount > _WORTH_BELIEVING
            if may_matter and fit.level not in except_for and self.may_mean_too_much(fit.level, fit.is_high):
                candidates.append(fit)
        groups = self._by_day(candidates)
        costly = [group for group in groups if self._is_costly(group, advised)]
        # Levels of several days may each matter little, and yet matter together.
        if not costly and len(groups) > 1 and self._is_costly(candidates, advised):
            return [candidates]
        return costly

    def signs_of_a_sudden_change(self, advised: ChosenDoses) -> list[MeasuredLevel]:
        """The last day's levels of the aim's output, if a sudden change is their likelier cause and lowers the doses.

        That is looked into only if the posterior falls short of one of them.
        """
        of_the_output = [fit for fit in self._fits if fit.level.sample.output == self._plan.outeq - 1]
        if not of_the_output:
            return []
        last_day = self._by_day(of_the_output)[0]
        unmet = [fit for fit in last_day if fit.sds_away > _UNMET_SDS]
        if not any(self.may_mean_too_much(fit.level, fit.is_high) for fit in unmet):
            return []
        levels = [fit.level for fit in last_day]
        plain, changed = self._if_right(levels, self._believing(levels))
        without_change, with_change = _log_chances(plain, changed)
        if changed is None or with_change < without_change:
            return []
        doses = self._doser.doses(changed)
        if doses is None or self._doser.is_materially_higher(advised, doses):
            return levels
        return []

    def sudden_change_stop(self, level: MeasuredLevel) -> str:
        text = (
            f"the last day's levels, up to the OUT of {level.written} {self._when(level)}, are better explained by a "
            "sudden fall in clearance than by anything usual in the population. If that is so, the doses are too high. "
            "REPEAT THE LEVEL, and look for a cause, such as a rising creatinine."
        )
        note = Note(text, Kind.MISFIT, Level.STOP)
        return located(note, self._plan.data.source, level.sample.line, self._plan.subject.id)

    def _by_day(self, fits: list[LevelFit]) -> list[list[LevelFit]]:
        """The fits in groups that each lie within a day, so that a peak and its trough are believed together."""
        groups: list[list[LevelFit]] = []
        for fit in sorted(fits, key=lambda fit: fit.level.moment, reverse=True):
            if groups and self._is_within_a_day(fit.level, of=groups[-1][-1].level):
                groups[-1].insert(0, fit)
            else:
                groups.append([fit])
        return groups

    def _is_within_a_day(self, level: MeasuredLevel, of: MeasuredLevel) -> bool:
        return level.moment > (of.block, of.sample.time - self._plan.timeline.day)

    def _is_costly(self, group: list[LevelFit], advised: ChosenDoses) -> bool:
        """Whether believing the levels would materially lower the doses. If they cannot be believed, it may."""
        believed = self._doser.doses(self._what_if.under(self._believing([fit.level for fit in group])))
        return believed is None or self._doser.is_materially_higher(advised, believed)

    def _believing(self, levels: list[MeasuredLevel]) -> ResidualError:
        return self._what_if.error.believing(mask_of(levels, self._plan.subject))

    def contradiction_of(self, group: list[LevelFit]) -> MeasuredLevel | None:
        """A later level of the same output that would have been further out, had the group's last been right.

        A level that is itself in doubt contradicts nothing, and nor does a repeat at the very same time.
        """
        last = group[-1]
        witnesses = []
        for fit in self._fits:
            is_later = fit.level.moment > last.level.moment and fit.level.sample.output == last.level.sample.output
            if is_later and not fit.is_discounted:
                witnesses.append(fit.level)
        if not witnesses:
            return None

        levels = [fit.level for fit in group]
        so_far = [fit.level for fit in self._fits if fit.level.moment <= last.level.moment]
        error = self._believing(levels).given_only(mask_of(so_far, self._plan.subject))
        plain, changed = self._if_right(levels, error)
        draws = self._better_of(plain, changed, levels, error).draws
        predictions = draws.predictions[draws.weights > 0]
        weights = draws.weights[draws.weights > 0]
        if not len(weights):
            return None
        light_error = self._what_if.error.of_true_values().with_light_tails()
        sds = light_error.sd(predictions)
        for witness in witnesses:
            row = witness.row
            lower = float(weights @ light_error.family_of_row(row).cdf(witness.value, predictions[:, row], sds[:, row]))
            # A censored level may lie anywhere beyond its limit, so it can contradict only on that side.
            side = 1 if last.is_high else -1
            chance = lower if last.is_high else 1 - lower
            if chance < _CONTRADICTS and side * witness.sample.censoring >= 0:
                return witness
        return None

    def _if_right(self, levels: list[MeasuredLevel], error: ResidualError) -> tuple[Supposition, Supposition | None]:
        """The posterior under an error that believes the levels: as the population is, and with a sudden change.

        The change comes just after the last earlier level that is not in doubt itself.
        """
        first = levels[0]
        earlier = [fit.level for fit in self._fits if fit.level.moment < first.moment and not fit.is_discounted]
        after = max(earlier, key=lambda level: level.moment, default=None)
        return self._what_if.under(error), self._what_if.with_sudden_change(error, after, first.block)

    def _better_of(
        self, plain: Supposition, changed: Supposition | None, levels: list[MeasuredLevel], error: ResidualError
    ) -> Supposition:
        """The posterior with a sudden change, if that is the likelier or if the other does not follow the levels."""
        if changed is None:
            return plain
        without_change, with_change = _log_chances(plain, changed)
        if with_change > without_change or not _follows(plain, levels, error):
            return changed
        return plain

    def both_readings(self, levels: list[MeasuredLevel]) -> BothReadings:
        """The doses if these levels are wrong and if they are right, with the chance of each.

        If the model cannot follow them, neither the second reading's figures nor the chances can be known.
        """
        in_doubt = mask_of(levels, self._plan.subject)
        wrong = self._what_if.under(self._what_if.error.given_only(~in_doubt))
        error = self._believing(levels)
        plain, changed = self._if_right(levels, error)
        right = self._better_of(plain, changed, levels, error)
        is_followed = _follows(right, levels, error)
        # Nobody can count on a patient to recover from a change that has only just been seen.
        right = right.with_no_recovery_after(max((fit.level for fit in self._fits), key=lambda level: level.moment))

        chance = math.nan
        if is_followed and wrong.is_possible:
            with_blunders = allowing_blunders(self._what_if.error).given_only(in_doubt)
            chance = float(
                expit(_log_odds_of_a_blunder(wrong, with_blunders) - logsumexp(_log_chances(plain, changed)))
            )
        rows = [
            {"reading": "wrong", "chance": chance, **self._doser.figures(wrong)},
            {"reading": "right", "chance": 1 - chance, **self._doser.figures(right if is_followed else None)},
        ]
        rows[0]["other_blunders"] = 0
        rows[1]["other_blunders"] = self._count_given_up(right) if is_followed else 0
        return BothReadings(levels, self._plan.start, pd.DataFrame(rows))

    def _count_given_up(self, supposition: Supposition) -> int:
        """How many of the levels that the advice rests on are far from this posterior, and so are taken to be wrong."""
        residuals = self._what_if.error.with_light_tails().weighted_residuals(supposition.fitted)
        trusted_rows = [fit.level.row for fit in self._fits if not fit.is_discounted]
        return int((np.abs(residuals[trusted_rows]) > FAR_SDS).sum())

    def discount_stop(self, group: list[LevelFit]) -> str:
        text = (
            f"{self._finding(group)} It may be a blunder, but if it is right the doses are too high. CHECK AND REPEAT "
            "THE LEVEL. Until then, take it to be as it was measured. If it is known to be wrong, write exclude in its "
            "CENS."
        )
        return self._located(group[-1], Note(text, Kind.MISFIT, Level.STOP))

    def contradicted_warning(self, group: list[LevelFit], later: MeasuredLevel) -> str:
        text = (
            f"{self._finding(group)} The later OUT of {later.written} {self._when(later)} contradicts it. If it is "
            "right all the same, the doses are too high. Check both."
        )
        return self._located(group[-1], Note(text, Kind.ADVICE))

    def remarks(self, except_for: list[MeasuredLevel]) -> list[str]:
        """A message for each other level that is discounted, or is likely to be a blunder.

        It is a warning for one of its output's last day, and otherwise a note.
        """
        latest = {fit.level.sample.output: fit.level for fit in self._fits}
        remarks = []
        for fit in self._fits:
            if fit.level in except_for:
                continue
            is_recent = self._is_within_a_day(fit.level, of=latest[fit.level.sample.output])
            if fit.is_discounted and is_recent:
                too = "high" if self.may_mean_too_much(fit.level, fit.is_high) else "low"
                is_aimed_at = fit.level.sample.output == self._plan.outeq - 1
                doubt = f"too {too}" if is_aimed_at else "wrong"
                text = f"{self._finding([fit])} If it is right, the doses may be {doubt}. Measure it again."
                remarks.append(self._located(fit, Note(text, Kind.ADVICE)))
            elif fit.is_discounted:
                remarks.append(self._located(fit, Note(self._finding([fit]), Kind.ADVICE, Level.NOTE)))
            elif fit.blunder_chance > LIKELY_A_BLUNDER:
                text = (
                    f"OUT of {fit.level.written} {self._when(fit.level)} is more likely than not a blunder, but the "
                    "doses rest on it. If it is known to be wrong, write exclude in its CENS."
                )
                remarks.append(self._located(fit, Note(text, Kind.ADVICE, Level.NOTE)))
        return remarks

    def _finding(self, group: list[LevelFit]) -> str:
        """The sentences that name discounted levels, the last of them first."""
        *others, last = group
        text = (
            f"OUT of {last.level.written} {self._when(last.level)} has been discounted: the doses rest on an estimate "
            f"of {last.fitted:.3g} there."
        )
        for other in others:
            text += f" So has that of {other.level.written} {self._when(other.level)}."
        return text

    def _when(self, level: MeasuredLevel) -> str:
        if level.block < len(self._plan.subject.occasions) - 1:
            return "in an earlier occasion"
        return f"at {self._plan.timeline.at(level.sample.time)}"

    def _located(self, fit: LevelFit, note: Note) -> str:
        return located(note, self._plan.data.source, fit.level.sample.line, self._plan.subject.id)


def _follows(supposition: Supposition, levels: list[MeasuredLevel], error: ResidualError) -> bool:
    """Whether the posterior comes near to each of these levels."""
    if not supposition.is_possible:
        return False
    residuals = error.weighted_residuals(supposition.fitted)[[level.row for level in levels]]
    return bool(np.abs(residuals).max() <= _FOLLOWED_SDS)


def _log_chances(plain: Supposition, changed: Supposition | None) -> tuple[float, float]:
    """The log chance of the patient's levels together with no sudden change, and together with one."""
    without_change = math.log1p(-_SUDDEN_CHANGE_SHARE) + plain.draws.log_likelihood
    if changed is None:
        return without_change, -math.inf
    return without_change, math.log(_SUDDEN_CHANGE_SHARE) + changed.draws.log_likelihood


def _log_odds_of_a_blunder(without: Supposition, error: ResidualError) -> float:
    """The log chance of the patient's levels if those measured in `error` are blunders, times the prior odds of that.

    The posterior is `without` those levels. One mishap may spoil several, so the odds count once.
    """
    rows = np.flatnonzero(~np.isnan(error.samples["value"]))
    family = error.family_of_row(rows[0])
    if not family.blunder_share:
        return math.nan
    draws = without.draws
    predictions = draws.predictions[draws.weights > 0]
    samples = error.samples[rows]
    sds = error.sd(predictions)[:, rows]
    terms = blunder_log_terms(samples["value"], samples["censoring"], predictions[:, rows], sds, family.blunder_sd)
    log_density = float(logsumexp(terms.sum(axis=1), b=draws.weights[draws.weights > 0]))
    return draws.log_likelihood + log_density + math.log(family.blunder_share / (1 - family.blunder_share))
