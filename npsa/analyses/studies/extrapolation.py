"""Warnings for a dosing study that goes beyond the patients or the doses that its population came from.

`Studied` records those patients' ranges of covariates, and the smallest and largest dose by each route. A route is an
input of the model, as a bolus or as an infusion. A stratum holds the simulated subjects' covariates for one combination
of the user's values or bands.
"""

from collections.abc import Collection, Iterable, Mapping

from npsa.analyses.studies.strata import Stratum
from npsa.inputs.studied import DoseRoute, Studied
from pkmodels.errors import listing
from pkmodels.notes import Kind, Level, Note
from pkmodels.subjects import Dose, Subject


def covariate_range_warnings(studied: Studied, strata: list[Stratum], given: Collection[str]) -> list[str]:
    """A warning for each end of a covariate that lies beyond the range studied, or a note if it is only a little out.

    Only the covariates that were `given` by the user are checked, and not those from the population itself.
    """
    messages: list[str] = []
    for name, studied_range in studied.covariates.items():
        if name not in given:
            continue
        lowest = float(min(stratum.covariates[name].min() for stratum in strata))
        highest = float(max(stratum.covariates[name].max() for stratum in strata))
        for value in dict.fromkeys([lowest, highest]):
            if studied_range.low <= value <= studied_range.high:
                continue
            if studied_range.allows(value):  # It is within a margin around the range.
                text = f"{name.upper()} reaches {value:.3g}, a little outside {studied_range.words}."
                messages.append(Note(text, Kind.EXTRAPOLATION, Level.NOTE))
                continue
            # The ends of a band are never quite drawn, and rounding gives back those that the user wrote.
            rounded = float(f"{value:.3g}")
            warning = studied.covariate_warning(name, rounded) or studied.covariate_warning(name, value)
            assert warning is not None
            messages.append(warning)
    return messages


def dose_warnings(studied: Studied, courses: Iterable[Subject], are_typed: bool) -> list[str]:
    """Warn of doses by a route that was not studied, and of doses far from the sizes that were.

    Each of the `courses` of doses has the name of its regimen as its ID, which several may share. `are_typed` says
    whether the regimens were written as text or came from a file, which changes the remedy that is offered.
    """
    doses_by_regimen: dict[str, list[Dose]] = {}
    for course in courses:
        given = [dose for dose in course.doses if dose.amount > 0]
        doses_by_regimen.setdefault(course.id, []).extend(given)
    return [*_route_warnings(studied, doses_by_regimen, are_typed), *_size_warnings(studied, doses_by_regimen)]


def _route_warnings(studied: Studied, doses_by_regimen: Mapping[str, list[Dose]], are_typed: bool) -> list[str]:
    """One warning that names the regimens with a dose by a route that was not studied."""
    with_new_route = []
    for regimen, doses in doses_by_regimen.items():
        if any(studied.lacks(DoseRoute.of(dose)) for dose in doses):
            with_new_route.append(regimen)
    if not with_new_route:
        return []
    studied_routes = listing(route.words for route in studied.amounts)
    # A dose with no duration is a bolus, which is easily an oversight.
    remedy = "'over 1h' makes an infusion." if are_typed else "Check DUR and INPUT."
    text = f"The study gave no dose by the route of {listing(with_new_route)}, but only by {studied_routes}. {remedy}"
    return [Note(text, Kind.EXTRAPOLATION)]


def _size_warnings(studied: Studied, doses_by_regimen: Mapping[str, list[Dose]]) -> list[str]:
    """One warning that describes the largest dose of an unstudied size, and names the other regimens that have one.

    `studied.dose_problem` gives words for a dose that is several times larger or smaller than any studied, and
    otherwise None. `studied.size` is a dose's amount, or one day's worth of an infusion that runs for longer.
    """
    largest_odd_doses = {}
    for regimen, doses in doses_by_regimen.items():
        odd_doses = [dose for dose in doses if studied.dose_problem(dose)]
        if odd_doses:
            largest_odd_doses[regimen] = max(odd_doses, key=studied.size)
    if not largest_odd_doses:
        return []

    worst = max(largest_odd_doses, key=lambda regimen: studied.size(largest_odd_doses[regimen]))
    dose = largest_odd_doses[worst]
    text = f"The dose of {dose.amount:g} in {worst} is {studied.dose_problem(dose)}."
    others = [regimen for regimen in largest_odd_doses if regimen != worst]
    if others:
        text += f" Doses are also far from the study's in {listing(others)}."
    text += " Check the unit and the decimal point. If they are right, the result rests on the model alone."
    return [Note(text, Kind.EXTRAPOLATION)]
