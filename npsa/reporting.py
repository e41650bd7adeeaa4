"""The entry point `report`."""

from pathlib import Path

from npsa.inputs import PathLike
from npsa.pages.run_figures import run_figures
from npsa.pages.run_page import run_page
from npsa.result import load
from npsa.run_folder import FIGURES, PAGE, require_format, write_figure
from npsa.saving import write_file


def report(run: PathLike, *, figures: str | None = None) -> Path:
    """Write report.html in a run folder, and give its path. The run's numbers are left as they are.

    figures: "png", "pdf" or "svg", to also save each figure in the folder `figures` there.
    """
    kind, result, folder = figures and require_format(figures), load(run), Path(run)
    write_file(folder / PAGE, run_page(result).encode(), force=True)
    for name, draw in run_figures(result).items() if kind else ():
        write_figure(folder / FIGURES / f"{name}.{kind}", draw)
    return folder / PAGE
