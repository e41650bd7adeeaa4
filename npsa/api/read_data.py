"""The function `read_data`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from npsa.api.released import under_either_name
from pkmodels.conventions import Conventions

if TYPE_CHECKING:
    from npsa.inputs.sources import TableSource
    from pkmodels.subjects import Data


def read_data(
    data: TableSource | Data,
    *,
    sheet: str | None = None,
    date_order: str | None = None,
    addl_minus_one: str = Conventions.addl_minus_one,
    interpolation: str = Conventions.covariates,
    initial: str = Conventions.initial,
    subjects: Sequence[str | int] = (),
    exclude: Sequence[str | int] = (),
    outputs: Sequence[int] = (),
    covariates: str | None = None,
) -> Data:
    """Read a Pmetrics data file or workbook, or a DataFrame that has its columns.

    Parameters
    ----------
    data : path, DataFrame or the result of `read_data`
        A Pmetrics data file, or a workbook.
    sheet : str, optional
        The sheet of a workbook; by default the only one that has ID and TIME columns.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, for dates that could be read in two ways.
    addl_minus_one : {"steady-state", "one-dose"}, default "steady-state"
        What an ADDL of -1 means; Pmetrics 3 reads it as one earlier dose.
    interpolation : {"interpolate", "step-at-doses"}, default "interpolate"
        How covariates run between their rows; Pmetrics 2 steps them at the doses.
    initial : {"every-occasion", "first-occasion"}, default "every-occasion"
        Which occasions begin with the model's initial amounts; in Pmetrics 3 only the first does.
    subjects : list of IDs, optional
        Use only these subjects.
    exclude : list of IDs, optional
        Leave these subjects out.
    outputs : list of int, optional
        Use only these outputs' samples. They count from 1, and keep their numbers.

    Other Parameters
    ----------------
    covariates : {"interpolate", "step-at-doses"}, optional
        The released name of `interpolation`.

    Returns
    -------
    Data
        An object to pass to `fit` and the other functions. They take a path too, so this is needed only for its
        options.

    Raises
    ------
    InputError
        With the file, the line and the subject. A DataFrame's first row counts as line 2.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> npsa.fit(npsa.read_data(data, interpolation="step-at-doses"), model).settings["covariates"]
    'step-at-doses'
    """
    from npsa.inputs.sources import unchecked_data
    from npsa.inputs.subset import Subset

    interpolation = under_either_name("interpolation", interpolation, Conventions.covariates, "covariates", covariates)
    whole = unchecked_data(data, sheet, Conventions(date_order, addl_minus_one, interpolation, initial))
    return Subset.of(subjects, exclude, outputs).taken_from(whole)
