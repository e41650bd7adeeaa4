"""How each of a patient's levels stands to the posterior: its fitted value, and whether it has been discounted.

A level is *believed* if its residual error has no blunders and no heavy tails. Its *discount* is the share of the
posterior that would move if it were believed: their total variation distance. With light tails that is 0.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import PatientModel
from npsa.analyses.patient.measured_levels import MeasuredLevel, mask_of
from npsa.analyses.patient.what_if import WhatIf
from npsa.likelihood.predictions import observation_rows
from npsa.likelihood.residual_error import ResidualError
from npsa.populations.blunders import allowing_blunders, blunder_chances
from npsa.populations.posterior_sampler import WeightedDraws
from npsa.results.smooth import LIKELY_A_BLUNDER
from npsa.results.statistics import weighted_median

FAR_SDS = 3.0
"""A level is far from a posterior if it is this many SDs of the residual error away."""
_NOTABLE_DISCOUNT = 0.3


@dataclass(frozen=True)
class LevelFit:
    """A `level` with its median prediction, its chance of being a blunder, and its discount.

    It `is_discounted` if heavy tails have made it count for notably less than the others. It is `sds_away` from the
    prediction, in SDs of a sound level's error.
    """

    level: MeasuredLevel
    fitted: float
    blunder_chance: float
    discount: float
    is_discounted: bool
    sds_away: float

    @property
    def is_high(self) -> bool:
        return self.level.value > self.fitted


def level_fits(patient: PatientModel, plan: DosePlan, levels: list[MeasuredLevel], what_if: WhatIf) -> list[LevelFit]:
    """The fit of each level, under the posterior on which the advice rests. The plan has the whole history."""
    predictions = patient.predictions(plan.data)
    is_solved = np.isfinite(predictions).all(axis=1)
    posterior = WeightedDraws.of(patient.points[is_solved], predictions[is_solved], np.log(patient.weights[is_solved]))
    fitted = weighted_median(posterior.predictions, posterior.weights)

    error = what_if.error
    error_with_blunders = allowing_blunders(error)
    # A posterior that follows every level has no draws where one of them is a blunder, so that needs its own.
    allowing = posterior if error_with_blunders is error else what_if.under(error_with_blunders).draws
    chances = blunder_chances(error_with_blunders, allowing)

    residuals = error.with_light_tails().weighted_residuals(fitted)

    fits = []
    for level in levels:
        discount = _discount(error.given_only(mask_of([level], plan.subject)), level, posterior)
        chance = float(chances[level.row])
        sds_away = float(abs(residuals[level.row]))
        # Where the SD is in proportion to the prediction, even a very low level pulls little when it is believed.
        is_outlier = chance > LIKELY_A_BLUNDER or sds_away > FAR_SDS
        has_heavy_tails = error.family_of_row(level.row).has_heavy_tails
        is_discounted = has_heavy_tails and bool(is_outlier or discount > _NOTABLE_DISCOUNT)
        fits.append(LevelFit(level, float(fitted[level.row]), chance, discount, is_discounted, sds_away))
    return fits


def _discount(error: ResidualError, level: MeasuredLevel, posterior: WeightedDraws) -> float:
    """The discount of the one level that is measured in `error`."""
    if not error.family_of_row(level.row).has_heavy_tails:
        return 0.0
    believing = error.believing(~np.isnan(error.samples["value"]))
    log_ratios = believing.scorer()(posterior.predictions) - error.scorer()(posterior.predictions)
    believed = WeightedDraws.of(posterior.transformed, posterior.predictions, np.log(posterior.weights) + log_ratios)
    if not believed.effective:
        return 1.0
    return 0.5 * float(np.abs(believed.weights - posterior.weights).sum())


def with_chance(fits: list[LevelFit], levels: list[MeasuredLevel], blunder_chance: float) -> list[LevelFit]:
    """The same fits, in which these levels have this chance of being blunders."""
    return [replace(fit, blunder_chance=blunder_chance) if fit.level in levels else fit for fit in fits]


def levels_table(fits: list[LevelFit], plan: DosePlan) -> pd.DataFrame:
    """A row for each measured level. Only those of the last occasion have a date."""
    last_block = len(plan.subject.occasions) - 1
    rows = [fit.level.row for fit in fits]
    table = observation_rows(plan.data).iloc[rows].drop(columns="id").reset_index(drop=True)
    dates = [plan.timeline.date(fit.level.sample.time) if fit.level.block == last_block else None for fit in fits]
    table.insert(1, "date", dates)
    table["fitted"] = np.array([fit.fitted for fit in fits])
    table["blunder_chance"] = np.array([fit.blunder_chance for fit in fits])
    return table
