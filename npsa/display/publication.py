"""A run's parameter table and methods, as text and as a page that pastes into Word."""

import math
from functools import partial
from typing import Any

from npsa.analyses.publication.derived import APPARENT, CLEARANCE, VOLUME
from npsa.analyses.publication.paper_tables import Publication
from npsa.display.analyses import Shown
from npsa.display.methods_paragraph import methods
from npsa.display.pages.page import filled
from npsa.display.text import Table, figure, paragraph, significant, text_table
from npsa.display.within_subjects import smooth_sd_sentence
from npsa.results.error_words import error_description
from pkmodels.errors import listing
from pkmodels.notes import stops_and_warnings

_KINDS_OF_TYPICAL_VALUES = ("parameter", "fixed effect", "derived", "constant")
_MARKS = {"derived": " *", "fixed effect": " †", "constant": " ‡"}


def show_publication(found: Publication) -> Shown:
    table = _table(found)
    text, references = methods(found)
    numbered = "\n".join(f"{number}. {each}" for number, each in enumerate(references, start=1))
    parts = [
        text_table(*table),
        paragraph(_legend(found)),
        smooth_sd_sentence(found.run, found.smooth),
        paragraph(text),
    ]
    if not found.run._labels.texts:
        parts.append("For units, run `npsa report` with `labels={1: 'Drug (mg/L)', 'time': 'h', 'dose': 'mg'}`.")
    values = {"table": table, "legend": _legend(found), "methods": text, "references": references}
    return Shown(
        {"parameters": found.parameters, "profiles": found.profiles, "individuals": found.individuals},
        found.warnings,
        "\n\n".join(parts),
        {},
        files={"methods.txt": f"{text}\n\n{numbered}\n"},
        pages={"tables": partial(filled, "tables.html", warnings=stops_and_warnings(found.warnings), **values)},
    )


def _table(found: Publication) -> Table:
    """The table as a journal prints it. The typical values come first, and then the variability."""
    header = ["Quantity", "Unit", "Estimate", "RSE", "95% interval"]
    if found.bootstrap:
        header.append("Bootstrap 95%")
    header += ["5th to 95th percentile", "Shrinkage"]
    records = found.parameters.to_dict("records")
    typical = [_row(found, row) for row in records if row["kind"] in _KINDS_OF_TYPICAL_VALUES]
    variability = [_variability_row(found, row) for row in records if row["kind"] == "parameter"]
    others = [_row(found, row) for row in records if row["kind"] not in _KINDS_OF_TYPICAL_VALUES]
    return header, [*typical, *variability, *others]


def _row(found: Publication, row: dict[Any, Any]) -> list[str]:
    name = found.run._labels.name(row["name"]) + _MARKS.get(row["kind"], "")
    if row["kind"] == "correlation":
        cells = [name, "", f"{row['median']:.2f}", "", f"{row['low']:.2f} to {row['high']:.2f}"]
        if found.bootstrap:
            cells.append(f"{row['bootstrap_low']:.2f} to {row['bootstrap_high']:.2f}")
        return [*cells, "", ""]
    cells = [name, row["unit"], significant(row["median"]), _percent(row["rse"]), _span(row["low"], row["high"])]
    if found.bootstrap:
        cells.append(_span(row["bootstrap_low"], row["bootstrap_high"]))
    return [*cells, _span(row["p05"], row["p95"]), ""]


def _variability_row(found: Publication, row: dict[Any, Any]) -> list[str]:
    name = f"BSV of {found.run._labels.name(row['name'])} (CV)"
    interval = _span(100 * row["cv_low"], 100 * row["cv_high"])
    cells = [name, "%", significant(100 * row["cv"]), _percent(row["cv_rse"]), interval]
    if found.bootstrap:
        cells.append(_span(100 * row["bootstrap_cv_low"], 100 * row["bootstrap_cv_high"]))
    return [*cells, "", _percent(row["shrinkage"])]


def _span(low: float, high: float) -> str:
    return "" if math.isnan(low) else f"{significant(low)} to {significant(high)}"


def _percent(share: float) -> str:
    if math.isnan(share):
        return ""
    return figure(100 * share, ".1f" if share < 0.1 else ".0f", "%")


def _legend(found: Publication) -> str:
    kinds = set(found.parameters["kind"])
    labels = found.run._labels
    sentences = [
        f"The smooth population of {len(found.smooth.subjects)} subjects. A typical value is the median. RSE is the "
        "relative standard error, and with the 95% interval gives an estimate's uncertainty. BSV is the "
        "between-subject variability, which the percentiles show too."
    ]
    if found.bootstrap:
        sentences.append(f"The bootstrap's intervals are percentiles of {found.bootstrap} fits to resampled subjects.")
    if "iov" in kinds:
        sentences.append("IOV is the inter-occasion variability.")
    if "drift" in kinds:
        sentences.append("Drift is variation within a subject over time, whose correlation falls by 63% in one memory.")
    if (found.smooth.variation["low"] == 0).any():
        sentences.append("A CV whose interval starts at 0 is likely, but not established.")
    sentences.append(f"The residual error is {error_description(found.model.error)}.")
    if "derived" in kinds:
        values = (
            f"{labels.name(name)} {value:.4g} {labels.unit(name)}".strip() for name, value in found.covariates.items()
        )
        sentences.append(f"* Derived{f', at typical covariates: {listing(values, 20)}' if found.covariates else ''}.")
    if "fixed effect" in kinds:
        sentences.append("† One value for all subjects.")
    if "constant" in kinds:
        sentences.append("‡ Held at this value in the fit.")
    derived = found.parameters.loc[found.parameters["kind"] == "derived", "name"]
    if derived.str.contains(f"{CLEARANCE}|{VOLUME}").any():
        sentences.append(
            "The derived clearance is the available dose divided by the AUC, and the volume at steady state is the "
            "clearance times the mean residence time."
        )
    if derived.str.startswith(APPARENT).any():
        sentences.append("An apparent value is divided by the bioavailability, or by any other factor in the model.")
    if found.model.duration or found.model.compartments is None or found.model.compartments.ka is not None:
        sentences.append(
            "After absorption, clearances and volumes are apparent (CL/F, V/F) unless the model has a term for F."
        )
    return " ".join(sentences)
