"""The function `read_population`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, cast

from io_pmetrics.files_read import add_inputs, files_read, recording_reads
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike, TableSource
    from npsa.populations.population import Population
    from pkmodels.model import Model


def read_population(run: Result | Population | TableSource, model: PathLike | Model | None = None) -> Population:
    """Open a run, or a population from the literature, once for many analyses.

    Parameters
    ----------
    run : Result, path or DataFrame
        A finished run, or with `model` the table of a population from the literature.
    model : path, name or model object, optional
        The model, if a population from the literature stands in place of the run.

    Returns
    -------
    Population
        An object to pass in place of the `run` to any analysis of one population, such as `dose` or `pta`. The results
        are the same as from the files, which are not read or checked again.

    Examples
    --------
    >>> table = pd.DataFrame({"parameter": ["cl", "v"], "median": [4, 50], "cv": ["30%", "20%"]})
    >>> adults = npsa.read_population(table, "one_comp_iv_cl")
    >>> for regimen in ("50 q24h", "2000 q24h"):
    ...     print(npsa.pta(adults, regimens=regimen, targets="auc24 > 100").table.pta.tolist())
    [0.0]
    [1.0]
    """
    from npsa.populations.as_fitted import as_fitted
    from npsa.populations.literature import literature_population
    from npsa.populations.population import Population
    from npsa.populations.run_origin import as_run, population_of

    if isinstance(run, Population):
        if model is not None:
            raise InputError("a population that has been read has its own model. Leave out `model`.")
        add_inputs(run.files)
        return run
    with recording_reads():
        if model is None:
            population = population_of(as_fitted(as_run(run)))
        else:
            population = literature_population(cast("TableSource", run), model)
        return replace(population, files=files_read())
