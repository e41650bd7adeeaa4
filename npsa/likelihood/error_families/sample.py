"""The record of one observation. It stands apart so that data can be checked without loading the compiler."""

import numpy as np

SAMPLE = np.dtype(
    [
        ("value", "f8"),  # NaN if it was not measured
        ("censoring", "f8"),  # 1 if the true value is below this one, -1 if it is above, and otherwise 0
        ("c0", "f8"),
        ("c1", "f8"),
        ("c2", "f8"),
        ("c3", "f8"),
        ("from_prediction", "i8"),  # whether the polynomial is of the prediction, and not of the value
        ("additive", "i8"),  # whether the factor is a lambda, and not a gamma
        ("factor", "f8"),  # gamma or lambda, if it is fixed
        ("column", "i8"),  # where a row of unknowns holds the factor, if it is estimated; otherwise -1
        ("lambda_beside", "f8"),  # the lambda beside a gamma, or 0 if there is none
        ("lambda_column", "i8"),  # where a row of unknowns holds that lambda, if it is estimated; otherwise -1
        ("output", "i8"),
    ]
)
"""An observation as compiled code reads it."""
