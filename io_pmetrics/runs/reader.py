"""Tells which version of Pmetrics made a folder, and reads it."""

from pathlib import Path

from io_pmetrics.runs import version2, version3
from io_pmetrics.runs.finished import FinishedRun, find
from pkmodels.errors import InputError, listing, located
from pkmodels.model import Model

_OF_VERSION_2 = (version2.REPORT, "DEN0001", "ILOG0001", "IT_RF0001.TXT")
_OF_VERSION_3 = ("settings.json", "theta.csv", "cycles.csv")


def run_folder(folder: Path) -> Path | None:
    """The folder of the run of Pmetrics that this is, or whose `outputs` this is; or None."""
    top = folder.absolute().parent if folder.absolute().name.lower() == "outputs" else folder
    return top if any(find(top, "outputs", name) for name in (*_OF_VERSION_2, *_OF_VERSION_3)) else None


def read_finished_run(given: Path, model: Model | None) -> FinishedRun:
    """A `model` takes the place of the folder's own."""
    folder = run_folder(given)
    if folder is None:
        raise InputError(located(_why_no_run(given), str(given)))
    if model is not None and (model.error.lambdas or model.error.needs_sd_from_prediction):
        problem = (
            "has a residual error that Pmetrics cannot have fitted: only normal error, with either a gamma or a "
            "lambda, can be imported. Give the model that was fitted, and then fit this one from the imported run."
        )
        raise InputError(located(problem, model.source))
    is_version_2 = any(find(folder, "outputs", name) for name in _OF_VERSION_2)
    return version2.read(folder, model) if is_version_2 else version3.read(folder, model)


def _why_no_run(folder: Path) -> str:
    if not folder.is_dir():
        return "is not a folder. Give the numbered folder of a run of Pmetrics, which has inputs and outputs in it."
    if find(folder, "result.json"):
        return "is a run of npsa already, so every command takes it as it is."
    if runs := sorted(path.name for path in folder.glob("[0-9]*") if run_folder(path)):
        return f"holds several runs. Give the folder of one of them: {listing(runs)}."
    return f"is not a finished run of Pmetrics: it has neither outputs/{version2.REPORT} nor outputs/settings.json."
