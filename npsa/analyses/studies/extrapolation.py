"""Warnings for a dosing study that goes beyond the patients or the doses that its population came from."""

from collections.abc import Collection, Iterable, Iterator

from npsa.analyses.studies.cohort import Stratum
from npsa.inputs.studied import DoseRoute, Studied
from pkmodels.errors import listing
from pkmodels.notes import Kind, Level, Note
from pkmodels.subjects import Dose, Subject


def beyond_the_study(studied: Studied, strata: list[Stratum], given: Collection[str]) -> Iterator[str]:
    """`given` are the covariates whose values came from the user, and not from the population itself."""
    for name, known in studied.covariates.items():
        if name not in given:
            continue
        lowest = float(min(stratum.values[name].min() for stratum in strata))
        highest = float(max(stratum.values[name].max() for stratum in strata))
        for value in dict.fromkeys([lowest, highest]):
            if known.low <= value <= known.high:
                continue
            if known.allows(value):
                text = f"{name.upper()} reaches {value:.3g}, a little outside {known.words}."
                yield Note(text, Kind.EXTRAPOLATION, Level.NOTE)
                continue
            # The ends of a band are never quite drawn, and rounding gives back those that the user wrote.
            warning = studied.covariate_warning(name, float(f"{value:.3g}")) or studied.covariate_warning(name, value)
            assert warning is not None
            yield warning


def unlike_the_study(studied: Studied, courses: Iterable[Subject], are_typed: bool) -> Iterator[str]:
    """Each of the `courses` of doses has the name of its regimen, which several may share."""
    doses: dict[str, list[Dose]] = {}
    for course in courses:
        doses.setdefault(course.id, []).extend(dose for dose in course.doses if dose.amount > 0)

    new_routes = [name for name, own in doses.items() if any(studied.lacks(DoseRoute.of(dose)) for dose in own)]
    if new_routes:
        known = listing(route.words for route in studied.amounts)
        # A dose with no duration is a bolus, which is easily an oversight.
        remedy = "'over 1h' makes an infusion." if are_typed else "Check DUR and INPUT."
        text = f"The study gave no dose by the route of {listing(new_routes)}, but only by {known}. {remedy}"
        yield Note(text, Kind.EXTRAPOLATION)

    far = {}
    for name, own in doses.items():
        odd = [dose for dose in own if studied.dose_problem(dose)]
        if odd:
            far[name] = max(odd, key=studied.size)
    if far:
        name, dose = max(far.items(), key=lambda item: studied.size(item[1]))
        text = f"The dose of {dose.amount:g} in {name} is {studied.dose_problem(dose)}."
        if len(far) > 1:
            text += f" Doses are also far from the study's in {listing(other for other in far if other != name)}."
        text += " Check the unit and the decimal point. If they are right, the result rests on the model alone."
        yield Note(text, Kind.EXTRAPOLATION)
