"""What is asked of a dosing study, and the checks that it hangs together and is not too large.

A typed regimen is one that the user wrote as text, such as "1000 q12h". Its phases are the parts that "then" joins. An
arm is one regimen in one stratum, which is a combination of values or bands of the covariates. A profile is one
simulated subject's curve in one arm.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from npsa.analyses.limits import MOST_DRAWS, require_at_most, require_short
from npsa.analyses.studies.regimen_text import parse_regimen
from npsa.analyses.studies.typed_regimen import TypedRegimen
from npsa.engine.progress import Progress
from npsa.inputs.sources import TableSource
from npsa.populations.population import Population
from pkmodels.errors import InputError, listing
from pkmodels.notes import Kind, Level, Note
from pkmodels.subjects import Data


@dataclass(frozen=True, kw_only=True)
class StudyRequest:
    """The user's options for a dosing study, not yet checked.

    Attributes
    ----------
    template
        A data file with a subject for each regimen.
    regimens
        In place of a template, regimens as the user typed them, such as "1000 q12h over 1h".
    covariates
        Values or bands, by covariate. Each combination of them is a stratum.
    covariates_from
        A table of patients, from whom the other covariates are drawn.
    weight
        The covariate that a dose by /kg is multiplied by.
    outeq
        The output that is measured, counted from 1.
    start, end
        The span, which is the time over which exposure is measured. None leaves it to the doses.
    population
        Where subjects come from: the "smooth" distribution that is estimated from a run, its "support" points, normals
        around those ("split"), or the fitted subjects' own "posterior" weights on them. None takes the default.
    is_simulation
        Whether single subjects are wanted, and not only shares. They are then always drawn, even where support points
        could be weighed exactly, and every sampled occasion of a template is measured, and not only the last.
    judgements
        How many times each profile is set against a limit: the number of MICs times that of conditions.
    draws
        How many subjects to draw.
    """

    template: Data | None = None
    regimens: Sequence[str] = ()
    covariates: Mapping[str, object] | None = None
    covariates_from: TableSource | None = None
    weight: str = "wt"
    outeq: int = 1
    start: float | None = None
    end: float | None = None
    population: str | None = None
    is_simulation: bool = False
    judgements: int = 1
    draws: int
    seed: int
    threads: int
    progress: Progress


def typed_regimens(request: StudyRequest) -> list[TypedRegimen]:
    """The request's regimens, parsed, and each only once."""
    # Too long a list is refused before it is read.
    require_short("regimens", request.regimens)
    if isinstance(request.regimens, str):
        return [parse_regimen(request.regimens)]
    return [parse_regimen(text) for text in dict.fromkeys(request.regimens or ())]


def require_consistent(population: Population, request: StudyRequest, regimens: list[TypedRegimen]) -> None:
    """Raise InputError unless the doses come from one source, and typed regimens are in the model's units.

    The source is a template, typed regimens, or the fitted subjects' own data. With typed regimens, a `start` also
    needs an `end`.
    """
    if request.template is not None and regimens:
        raise InputError("give either a template or `regimens`, and not both.")
    if request.template is None and not regimens and not _asks_for_the_fitted_subjects(request):
        raise InputError('give a template, or `regimens` such as "1000 q12h over 1h".')
    if not regimens:
        return
    if request.start is not None and request.end is None:
        raise InputError("with `regimens`, `start` counts from the first dose, and needs `end`.")
    if not population.units.time_is_hours:
        unit = population.units.unit("time")
        raise InputError(f"`regimens` takes the model's time to be in hours, but it is in {unit}. Give a template.")
    dose_unit = population.units.unit("dose").lower() or "mg"
    other_units = _written_units(regimens) - {dose_unit}
    if other_units:
        raise InputError(
            f"a regimen is in {listing(other_units)}. No unit is converted: write the amount as the data have it."
        )


def _asks_for_the_fitted_subjects(request: StudyRequest) -> bool:
    """Whether the fitted subjects are wanted as they were, so that their own doses can serve."""
    return request.population == "posterior" and not request.covariates and request.covariates_from is None


def _written_units(regimens: list[TypedRegimen]) -> set[str]:
    return {phase.unit for regimen in regimens for phase in regimen.phases if phase.unit}


def regimen_notes(population: Population, request: StudyRequest, regimens: list[TypedRegimen]) -> list[str]:
    """Say where a unit of dose was assumed, and where a loading dose has no effect because of the steady state."""
    notes: list[str] = []
    if _written_units(regimens) and not population.units.unit("dose"):
        notes.append(Note("The model's doses were taken to be in mg.", Kind.REGIMEN, Level.NOTE))
    # An endless regimen has no last dose, and is judged at steady state unless an `end` is given.
    with_load = [regimen.name for regimen in regimens if regimen.is_endless and len(regimen.phases) > 1]
    if with_load and request.end is None:
        text = f"At steady state, only the last part of {listing(with_load)} matters."
        if request.is_simulation:
            notes.append(Note(f"{text} For the first day, give `end=24`.", Kind.REGIMEN))
        else:
            notes.append(Note(f"{text} A load shows in the first day's results.", Kind.REGIMEN, Level.NOTE))
    return notes


def require_within_limits(request: StudyRequest, *, regimens: int, strata: int, values_per_subject: int) -> None:
    """Raise InputError if the study would take too much time or memory.

    `regimens` and `strata` are counts. `values_per_subject` counts a subject's parameters and covariates.
    `require_at_most` looks each limit up by the words that it is given.
    """
    draws = request.draws
    if draws > MOST_DRAWS:
        raise InputError(f"`draws` is {draws:,}, over the limit of {MOST_DRAWS:,}. Ask for fewer.")
    arms = regimens * strata
    if strata > 1:  # With one stratum there is no limit, since a template may be a whole study's own design.
        require_at_most("arms (regimens times strata)", arms)
    profiles = draws * arms
    require_at_most("profiles (draws times arms)", profiles)
    require_at_most("judgements (profiles times MICs times conditions)", profiles * request.judgements)
    require_at_most("judgements in one arm (draws times MICs times conditions)", draws * request.judgements)
    require_at_most("values (draws times strata times parameters and covariates)", draws * strata * values_per_subject)
