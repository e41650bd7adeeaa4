"""The observations as a flat table for the error model, in file order."""

import math

import numpy as np

from pkmodels.arrays import Records
from pkmodels.errors import InputError, located
from pkmodels.model import Model
from pkmodels.subjects import Data

SAMPLE = np.dtype(
    [
        ("value", "f8"),  # NaN if not measured
        ("censoring", "f8"),
        *((name, "f8") for name in ("c0", "c1", "c2", "c3")),
        ("from_prediction", "i8"),
        ("additive", "i8"),  # lambda rather than gamma
        ("factor", "f8"),  # gamma or lambda, if fixed
        ("column", "i8"),  # where a row holds it, if estimated; otherwise -1
    ]
)


def sample_table(data: Data, model: Model, column: int) -> Records:
    """Raises InputError for an observation whose SD cannot be positive."""
    error, table = model.error, []
    from_prediction, additive = error.sd_from == "prediction", error.kind == "lambda"
    for subject in data.subjects:
        for observation in subject.observations:
            default, y = error.assays[observation.output], observation.value
            assay = default.coefficients if default.overrides or not observation.assay else observation.assay
            if y is not None:
                alpha = assay[0] + y * (assay[1] + y * (assay[2] + y * assay[3]))
                usable = any(assay) if from_prediction else alpha != 0 if additive else alpha > 0
                if not (usable or (additive and (error.value > 0 or not error.fixed))):
                    whose = "this row's C0 to C3" if assay is observation.assay else f"#Err of {model.source}"
                    message = (
                        f"the assay SD at OUT = {y:g} is {alpha:g}, from {whose} "
                        f"({', '.join(f'{c:g}' for c in assay)}). It must be above 0: raise C0, or correct OUT."
                    )
                    raise InputError(located(message, data.source, observation.line, subject.id))
            value = math.nan if y is None else y
            table.append((value, observation.censoring, *assay, from_prediction, additive, error.value, column))
    return np.array(table, SAMPLE)
