"""The entry point `report`."""

from pathlib import Path

from npsa.api.result import load
from npsa.display.figures.run import run_figures
from npsa.display.pages.run import run_page
from npsa.inputs.sources import PathLike
from npsa.results.folder import FIGURES, PAGE, require_format, write_figure
from npsa.results.saving import write_file


def report(run: PathLike, *, figures: str | None = None) -> Path:
    """Write report.html in a run folder, and give its path. The run's numbers are left as they are.

    figures: "png", "pdf" or "svg", to also save each figure in the folder `figures` there.
    """
    kind, result, folder = figures and require_format(figures), load(run), Path(run)
    write_file(folder / PAGE, run_page(result).encode(), force=True)
    for name, draw in run_figures(result).items() if kind else ():
        write_figure(folder / FIGURES / f"{name}.{kind}", draw)
    return folder / PAGE
