"""The observations as a flat table for the error model, in file order."""

import math

import numpy as np

from npsa.likelihood.error_families.sample import SAMPLE
from pkmodels.arrays import Records
from pkmodels.error_model import NO_ERROR_MODEL, ErrorModel
from pkmodels.errors import Faults, InputError, located
from pkmodels.model import Model
from pkmodels.subjects import Assay, Censoring, Data, Observation

LOW_LEVEL_REMEDY = (
    "Censor the level, with the limit of quantification as OUT and 1 as CENS, or add a line such as BLUNDERS=0.03 to "
    "#Err."
)


def sample_table(data: Data, model: Model, faults: Faults) -> Records:
    """A record for each observation. One that no prediction could explain is also reported in `faults`."""
    if model.error.families:
        # The families are slow to load, and `npsa check` needs them only for a model that names one.
        from npsa.likelihood.error_families.registry import families_of

        with faults.noted():
            families_of(model)
    error = model.error
    from_prediction = error.sd_from == "prediction"
    scales = [_scale_fields(model, output) for output in range(len(error.assays))]
    table = []
    for subject in data.subjects:
        for observation in subject.observations:
            output = observation.output
            if output >= len(error.assays):  # `check_match` reports that.
                continue
            assay = error.assays[output].coefficients
            if observation.assay and not error.assays[output].overrides:
                assay = observation.assay
            problem = _problem_with_the_sd(observation, assay, model) or _too_low_a_level(observation, assay, error)
            if problem:
                faults.add(InputError(located(problem, data.source, observation.line, subject.id)))
            value = math.nan if observation.value is None else observation.value
            table.append((value, observation.censoring, *assay, from_prediction, *scales[output], output))
    return np.array(table, SAMPLE)


def _scale_fields(model: Model, output: int) -> tuple[bool, float, int, float, int]:
    """The fields of `SAMPLE` from "additive" to "lambda_column", which all the samples of an output share."""
    error = model.error
    columns = {name: column for column, name in enumerate(error.unknowns, start=len(model.unknowns))}
    names = error.names_of(output)
    scale = error.scales[error.scale_number(output)]
    of_the_scale = (scale.kind == "lambda", scale.value, columns.get(names[0], -1))
    lambda_ = error.lambda_beside(output)
    if lambda_ is None:
        return *of_the_scale, 0.0, -1
    return *of_the_scale, lambda_.value, columns.get(names[1], -1)


def _problem_with_the_sd(observation: Observation, assay: Assay, model: Model) -> str | None:
    """Words for why a measured sample cannot have an SD above 0, or None if it can."""
    level = observation.value
    if level is None:
        return None
    error = model.error
    scale = error.scales[error.scale_number(observation.output)]
    is_additive = scale.kind == "lambda"
    lambda_ = scale if is_additive else error.lambda_beside(observation.output)
    if lambda_ is not None and (lambda_.value > 0 or not lambda_.fixed):
        return None
    assay_sd = assay[0] + level * (assay[1] + level * (assay[2] + level * assay[3]))
    if error.sd_from == "prediction":
        is_usable = any(assay)
    elif is_additive:  # Beside a lambda the assay's SD is squared, so its sign does not matter.
        is_usable = assay_sd != 0
    else:
        is_usable = assay_sd > 0
    if is_usable:
        return None

    if (scale, error.assays[observation.output]) == NO_ERROR_MODEL:
        return f"output {observation.output + 1} has no error model in {model.source}. Add one, or correct OUTEQ."
    whose = "this row's C0 to C3" if assay is observation.assay else f"#Err of {model.source}"
    coefficients = ", ".join(f"{each:g}" for each in assay)
    return (
        f"the assay SD at OUT = {level:g} is {assay_sd:g}, from {whose} ({coefficients}). "
        "It must be above 0: raise C0, or correct OUT."
    )


def _too_low_a_level(observation: Observation, assay: Assay, error: ErrorModel) -> str | None:
    """Words for why log-normal error rules out a measured level, or None if it does not.

    It allows no level at or below 0, except that the additive part of its SD lowers that limit by its own size.
    """
    level = observation.value
    output = observation.output
    if level is None or level > 0 or observation.censoring == Censoring.ABOVE:
        return None
    if error.family_name(output) != "lognormal" or error.blunder_share:
        return None
    sd_at_zero = assay[0]
    for name in error.names_of(output):
        scale = error.named_scales[name]
        largest = scale.value if scale.fixed else math.inf
        if scale.kind == "lambda":
            sd_at_zero = math.hypot(sd_at_zero, largest)
        elif sd_at_zero:
            sd_at_zero *= largest
    if level > -sd_at_zero:
        return None
    return f"OUT is {level:g}, which is impossible under log-normal error. {LOW_LEVEL_REMEDY}"
