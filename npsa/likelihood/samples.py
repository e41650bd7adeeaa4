"""The observations as a flat table for the error model, in file order."""

import math

import numpy as np

from pkmodels.arrays import Records
from pkmodels.errors import Faults, InputError, located
from pkmodels.model import NO_ERROR_MODEL, Model
from pkmodels.subjects import Data

SAMPLE = np.dtype(
    [
        ("value", "f8"),  # NaN if not measured
        ("censoring", "f8"),
        *((name, "f8") for name in ("c0", "c1", "c2", "c3")),
        ("from_prediction", "i8"),
        ("additive", "i8"),  # lambda rather than gamma
        ("factor", "f8"),  # gamma or lambda, if fixed
        ("column", "i8"),  # the column of a row that holds the factor, if it is estimated; otherwise -1
    ]
)


def sample_table(data: Data, model: Model, faults: Faults) -> Records:
    """A record for each observation. One whose SD cannot be positive is also reported in `faults`."""
    error, table = model.error, []
    from_prediction = error.sd_from == "prediction"
    columns = {number: len(model.unknowns) + k for k, number in enumerate(error.estimated)}
    for subject in data.subjects:
        for observation in subject.observations:
            if observation.output >= len(error.assays):  # `check_match` reports that
                continue
            default, y, number = (
                error.assays[observation.output],
                observation.value,
                error.scale_number(observation.output),
            )
            assay = default.coefficients if default.overrides or not observation.assay else observation.assay
            scale = error.scales[number]
            additive = scale.kind == "lambda"
            if y is not None:
                alpha = assay[0] + y * (assay[1] + y * (assay[2] + y * assay[3]))
                usable = any(assay) if from_prediction else alpha != 0 if additive else alpha > 0
                if not (usable or (additive and (scale.value > 0 or not scale.fixed))):
                    whose = "this row's C0 to C3" if assay is observation.assay else f"#Err of {model.source}"
                    message = (
                        f"the assay SD at OUT = {y:g} is {alpha:g}, from {whose} "
                        f"({', '.join(f'{c:g}' for c in assay)}). It must be above 0: raise C0, or correct OUT."
                    )
                    if (scale, default) == NO_ERROR_MODEL:
                        output = observation.output + 1
                        message = f"output {output} has no error model in {model.source}. Add one, or correct OUTEQ."
                    faults.add(InputError(located(message, data.source, observation.line, subject.id)))
            value, column = math.nan if y is None else y, columns.get(number, -1)
            table.append((value, observation.censoring, *assay, from_prediction, additive, scale.value, column))
    return np.array(table, SAMPLE)
