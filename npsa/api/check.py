"""The function `check`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from npsa.api.guard import guards_inputs
from npsa.api.released import under_either_name
from pkmodels.conventions import Conventions

if TYPE_CHECKING:
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.model import Model
    from pkmodels.subjects import Data


@dataclass(frozen=True)
class Check:
    """What `check` found.

    Attributes
    ----------
    errors : list of str
        What would stop a fit. Each has the `file`, `row` and `subject` that it is about, or None for them.
    warnings : list of str
        What looks like a slip, and the notes on what a fit would assume. Each has its `level`, "warning" or "note".

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> npsa.check(*infusion()).summary().splitlines()[-1]
    '0 error(s), 0 warning(s).'
    """

    errors: list[str]
    warnings: list[str]
    _facts: list[tuple[str, str]] = field(repr=False)

    def summary(self) -> str:
        """The text that the command line prints."""
        from npsa.display.text import check_text

        return check_text(self._facts, self.warnings, self.errors)


@guards_inputs
def check(
    data: TableSource | Data,
    model: PathLike | Model | None = None,
    *,
    sd_from: str | None = None,
    out: PathLike | None = None,
    force: bool = False,
    **options: Any,
) -> Check:
    """List every problem of a data file and a model.

    It also summarises the data.

    Parameters
    ----------
    data : path, DataFrame or the result of `read_data`
        A Pmetrics data file, or a workbook.
    model : path, name or model object, optional
        A Pmetrics model file, an R script (script.R:name chooses among its models), or a library model's name.
        A library model needs no ranges here.
    sd_from : {"observation", "prediction"}, optional
        The value that is put into the assay's polynomial; by default the model's own choice.
    out : path, optional
        The folder to write, which gets the summary.
    force : bool, default False
        Replace what was written there before.
    **options : keywords
        Those of `read_data`.

    Returns
    -------
    Check
        What was found. A bad file raises nothing here.

    Examples
    --------
    >>> found = npsa.check(pd.DataFrame({"id": 1, "time": [2, 1], "dose": [100, None], "out": [None, 4]}))
    >>> print(found.errors[0][:57])
    DataFrame, line 3, subject 1: TIME goes back from 2 to 1.
    """
    from npsa.analyses.data.data_check import check_data_and_model
    from npsa.inputs.subset import Subset

    sheet = options.pop("sheet", None)
    subset = Subset.of(*(options.pop(name, ()) for name in ("subjects", "exclude", "outputs")))
    default = Conventions.covariates
    interpolation = options.pop("interpolation", default)
    released = options.pop("covariates", None)
    interpolation = under_either_name("interpolation", interpolation, default, "covariates", released)
    found = Check(
        *check_data_and_model(data, model, sd_from, sheet, Conventions(covariates=interpolation, **options), subset)
    )
    if out is not None:
        _save(found, out, force)
    return found


def _save(found: Check, out: PathLike, force: bool) -> None:
    from npsa.api.analysis import delivered
    from npsa.display.analyses import Shown

    delivered(Shown({}, [], found.summary(), {}), out, force, "png")
