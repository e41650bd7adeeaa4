"""What is asked of a dosing study, and the checks that it hangs together and is not too large."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from npsa.analyses.limits import MOST_SUBJECTS, require_at_most
from npsa.analyses.studies.regimen_text import TypedRegimen
from npsa.engine.progress import Progress
from npsa.inputs.sources import TableSource
from npsa.populations.population import Population
from pkmodels.errors import InputError, listing
from pkmodels.notes import Kind, Level, Note
from pkmodels.subjects import Data


@dataclass(frozen=True, kw_only=True)
class StudyRequest:
    """`npsa.pta` explains these."""

    template: Data | None = None
    regimens: Sequence[str] = ()
    covariates: Mapping[str, object] | None = None
    covariates_from: TableSource | None = None
    weight: str = "wt"
    outeq: int = 1
    start: float | None = None
    end: float | None = None
    sampling: str | None = None
    judgements: int = 1  # that are made of each profile: MICs times conditions
    subjects: int
    seed: int
    threads: int
    progress: Progress


def require_within_limits(fitted: Population, request: StudyRequest, typed: int, strata: int, covariates: int) -> None:
    if request.subjects > MOST_SUBJECTS:
        raise InputError(f"`subjects` is {request.subjects:,}, over the limit of {MOST_SUBJECTS:,}. Ask for fewer.")
    regimens = typed if request.template is None else len(request.template.subjects)
    arms = regimens * strata
    if strata > 1:  # a template may be a whole study's own design
        require_at_most("arms (regimens times strata)", arms)
    subjects = request.subjects
    require_at_most("profiles (subjects times arms)", subjects * arms)
    require_at_most("judgements (profiles times MICs times conditions)", subjects * arms * request.judgements)
    require_at_most("judgements in one arm (subjects times MICs times conditions)", subjects * request.judgements)
    values = subjects * strata * (len(fitted.model.parameters) + covariates)
    require_at_most("values (subjects times strata times parameters and covariates)", values)


def outputs_needed(fitted: Population, request: StudyRequest, simulating: bool) -> set[int]:
    needed = {fitted.output(request.outeq)}
    if simulating and request.template is not None:
        needed |= {sample.output for subject in request.template.subjects for sample in subject.observations}
    return needed


def checked_request(
    fitted: Population, request: StudyRequest, regimens: list[TypedRegimen], simulating: bool
) -> Iterator[str]:
    """Raise InputError for a request that does not hang together, and yield notes on typed regimens."""
    if request.template is not None and regimens:
        raise InputError("give either a template or `regimens`, and not both.")
    as_dosed = request.sampling == "posterior" and not request.covariates and request.covariates_from is None
    if request.template is None and not regimens and not as_dosed:
        raise InputError('give a template, or `regimens` such as "1000 q12h over 1h".')
    if regimens and request.start is not None and request.end is None:
        raise InputError("with `regimens`, `start` counts from the first dose, and needs `end`.")
    if regimens and not fitted.units.time_is_hours:
        unit = fitted.units.unit("time")
        raise InputError(f"`regimens` takes the model's time to be in hours, but it is in {unit}. Give a template.")
    units = {phase.unit for each in regimens for phase in each.phases} - {""}
    known = fitted.units.unit("dose").lower()
    if wrong := units - {known or "mg"}:
        raise InputError(
            f"a regimen is in {listing(wrong)}. No unit is converted: write the amount as the data have it."
        )
    if units and not known:
        yield Note("The model's doses were taken to be in mg.", Kind.REGIMEN, Level.NOTE)
    loaded = [each.name for each in regimens if each.is_endless and len(each.phases) > 1]
    if loaded and request.end is None:
        text = f"At steady state, only the last part of {listing(loaded)} matters."
        if simulating:
            yield Note(f"{text} For the first day, give `end=24`.", Kind.REGIMEN)
        else:
            yield Note(f"{text} A load shows in the first day's results.", Kind.REGIMEN, Level.NOTE)
