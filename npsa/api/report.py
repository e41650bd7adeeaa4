"""The function `report`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_seed_and_threads

if TYPE_CHECKING:
    from threading import Event

    from npsa.engine.progress import ProgressCallback
    from npsa.inputs.sources import PathLike
    from npsa.results.run import Run


@guards_inputs
def report(
    run: PathLike,
    *,
    figures: str | None = None,
    labels: Mapping[str | int, str] | None = None,
    shared_axes: bool = False,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    out: PathLike | None = None,
    force: bool = False,
) -> Path:
    """Write a run's report and figures again.

    Its numbers are left as they are. A fit that has no smooth population yet gets one.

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
    seed : int, default 23
        It has no effect here, since a run's smooth population follows the run's own seed.
    threads : int, optional
        How many threads to use; by default all cores.
    max_time : float, optional
        The seconds after which to stop. An analysis that is not done by then raises TimeoutError.
    cancel : threading.Event, optional
        Set it from another thread to stop the work, which then raises `concurrent.futures.CancelledError`.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.
    out : path, optional
        The folder for the page and the figures; by default the run's own.
    force : bool, default False
        Replace what was written there before.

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
    from npsa.api.analysis import delivered, require_destination
    from npsa.api.long_work import long_work
    from npsa.api.result import write_first_figure
    from npsa.display.analyses import Shown
    from npsa.display.figures.run import run_figures
    from npsa.display.files import failure_is_a_warning, figure_bytes, require_format, write_beside_run
    from npsa.display.pages.run import run_page
    from npsa.display.run_summary import summarise
    from npsa.populations.as_fitted import as_fitted
    from npsa.populations.smooth import smooth_for_report
    from npsa.results.destination import LABELS, PAGE
    from npsa.results.folder import FIGURES
    from npsa.results.json_values import json_bytes

    require_seed_and_threads(seed, threads)
    if figures:
        require_format(figures)
    folder = Path(run)
    if out is not None and Path(out).resolve() == folder.resolve():
        out = None
    require_destination(out, force, "png", [PAGE])
    saved = as_fitted(folder)
    if labels:
        saved = _relabelled(saved, labels)

    with long_work(progress, cancel, max_time) as reporter:
        smooth_for_report(saved, reporter.stage, threads)
        reporter.stage("Drawing the figures")
        diagnostics = Diagnostics(saved, shared_axes=shared_axes, threads=threads)
        page = run_page(diagnostics)
        # Work that was stopped ends here, so that a page that lacks figures never replaces a whole one.
        reporter.stage("Writing")
    drawings = run_figures(diagnostics) if figures else {}
    if labels:
        write_beside_run(saved, folder, LABELS, json_bytes(dict(saved._labels.texts)))
        write_first_figure(saved, folder)

    if out is not None:
        shown = Shown({}, [], summarise(saved), drawings, pages={Path(PAGE).stem: lambda: page})
        delivered(shown, out, force, figures or "png")
        return Path(out, PAGE)
    write_beside_run(saved, folder, PAGE, page.encode())
    for name, draw in drawings.items():
        with failure_is_a_warning(f"{name}.{figures}"):
            write_beside_run(saved, folder, f"{FIGURES}/{name}.{figures}", figure_bytes(draw, str(figures)))
    return folder / PAGE


def _relabelled(run: Run, labels: Mapping[str | int, str]) -> Run:
    """The run with these labels added to its own."""
    from npsa.inputs.labels import labelled
    from npsa.populations.run_origin import population_of

    if run.pred.empty:  # The likelihood was a Python function, which has only its parameters to label.
        known = list(run.parameters.index)
    else:
        population = population_of(run)
        known = labelled(population.data, population.model)
    return replace(run, _labels=run._labels.updated(labels, known))
