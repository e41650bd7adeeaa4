"""The function `check`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pkmodels.conventions import Conventions

if TYPE_CHECKING:
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.model import Model
    from pkmodels.subjects import Data

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Check:
    """What `check` found.

    Attributes
    ----------
    errors : list of str
        What would stop a fit.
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


def check(
    data: TableSource | Data, model: PathLike | Model | None = None, *, sd_from: str | None = None, **options: Any
) -> Check:
    """List every problem of a data file and a model, and summarise the data.

    Parameters
    ----------
    data : path, DataFrame or the result of `read_data`
        A Pmetrics data file, or a workbook.
    model : path, name or model object, optional
        A Pmetrics model file, an R script (script.R:name chooses among its models), or a library model's name.
        A library model needs no ranges here.
    sd_from : {"observation", "prediction"}, optional
        The value that is put into the assay's polynomial; by default the model's own choice.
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
    from npsa.analyses.data.data_check import survey
    from npsa.inputs.subset import Subset

    sheet = options.pop("sheet", None)
    subset = Subset.of(*(options.pop(name, ()) for name in ("subjects", "exclude", "outputs")))
    return Check(*survey(data, model, sd_from, sheet, Conventions(**options), subset))
