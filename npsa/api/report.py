"""The function `report`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from npsa.inputs.sources import PathLike


def report(
    run: PathLike,
    *,
    figures: str | None = None,
    labels: Mapping[str | int, str] | None = None,
    shared_axes: bool = False,
    progress: bool = False,
) -> Path:
    """Write a run's report.html again. Its numbers are left as they are.

    A fit that has no smooth population yet gets one.

    Parameters
    ----------
    run : path
        A run folder.
    figures : {"png", "pdf", "svg"}, optional
        Also save each figure in this format, in the run's folder named figures.
    labels : dict of str, optional
        Names and units for the figures, as in 1=Vancomycin (mg/L), time=h, dose=mg or cl=L/h. The run keeps them.
    shared_axes : bool, default False
        Draw all subjects' curves on one scale.
    progress : bool, default False
        Show the progress on standard error.

    Returns
    -------
    Path
        Where the page is.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> saved = npsa.fit(data, model, out="run", report=False)
    >>> npsa.report("run").name
    'report.html'
    """
    from npsa.analyses.checks.diagnostics import Diagnostics
    from npsa.api.long_work import long_work
    from npsa.api.result import write_first_figure
    from npsa.display.figures.run import run_figures
    from npsa.display.files import failure_is_a_warning, figure_bytes, require_format, write_beside_run
    from npsa.display.pages.run import run_page
    from npsa.inputs.labels import labelled
    from npsa.populations.as_fitted import as_fitted
    from npsa.populations.run_origin import population_of
    from npsa.populations.smooth import smooth_for_report
    from npsa.results.destination import LABELS, PAGE
    from npsa.results.folder import FIGURES
    from npsa.results.json_values import json_bytes

    kind, folder = figures and require_format(figures), Path(run)
    saved = as_fitted(folder)
    if labels:
        known = (
            list(saved.parameters.index)
            if saved.pred.empty
            else labelled(population_of(saved).data, population_of(saved).model)
        )
        saved = replace(saved, _labels=saved._labels.updated(labels, known))
        write_beside_run(saved, folder, LABELS, json_bytes(dict(saved._labels.texts)))
    diagnostics = Diagnostics(saved, shared_axes=shared_axes)
    with long_work(progress) as shown:
        smooth_for_report(diagnostics.run, shown.stage)
    if labels:
        write_first_figure(saved, folder)
    write_beside_run(saved, folder, PAGE, run_page(diagnostics).encode())
    if kind:
        for name, draw in run_figures(diagnostics).items():
            with failure_is_a_warning(f"{name}.{kind}"):
                write_beside_run(saved, folder, f"{FIGURES}/{name}.{kind}", figure_bytes(draw, kind))
    return folder / PAGE
