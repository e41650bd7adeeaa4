"""Checks that a model can take a data set: every dose has somewhere to go, every output exists."""

from collections.abc import Iterator

from pkmodels.errors import InputError, listing, located, suggestion
from pkmodels.expressions import indices
from pkmodels.model import Model
from pkmodels.regimen import MAX_REPEATS, dose_times
from pkmodels.subjects import Data, Dose, Occasion, Subject


def check_match(data: Data, model: Model) -> list[str]:
    """Raise InputError at the first mismatch; otherwise return notes on what was assumed."""
    used = [model.covariates[k].name for k in sorted(indices(model.expressions, "covariate"))]
    for name in used:
        if name not in data.covariates:
            raise InputError(
                f"{model.source} uses the covariate '{name}', but {data.source} has no such column "
                f"(its covariates: {listing(data.covariates) or 'none'}).{suggestion(name, data.covariates)}"
            )
    infused, uses_time = indices(model.derivatives, "rate"), bool(indices(model.derivatives, "time"))
    for subject in data.subjects:
        for dose in subject.doses:
            if problem := _routing_problem(dose, model, infused):
                raise InputError(located(problem, data.source, dose.line, subject.id))
        for observation in subject.observations:
            if observation.output >= len(model.outputs):
                problem = (
                    f"OUTEQ is {observation.output + 1}, but {model.source} has only {len(model.outputs)} "
                    f"output(s). Correct OUTEQ, or add Y({observation.output + 1}) to #Out."
                )
                raise InputError(located(problem, data.source, observation.line, subject.id))
        for occasion in subject.occasions:
            _check_steady_state(data, subject, occasion, uses_time)
    notes = [note for name in used for note in (*_late_covariate(data, name), *_overruled_covariate(data, name))]
    return [located(note, data.source) for note in (*notes, *_unused_doses(data, model))]


def _unused_doses(data: Data, model: Model) -> Iterator[str]:
    bolused = {d.input for subject in data.subjects for d in subject.doses if d.amount and not d.duration}
    for input in sorted({*model.lag, *model.bioavailability} - bolused):
        yield f"there is no bolus of input {input + 1}, so the model's lag or bioavailability for it does nothing."
    undosed = [subject.id for subject in data.subjects if not any(dose.amount for dose in subject.doses)]
    if undosed and not model.initial:
        yield f"subject {listing(undosed)} has no dose, and the model has no initial amounts. Are dose rows missing?"


def _overruled_covariate(data: Data, name: str) -> Iterator[str]:
    def overruled(occasion: Occasion) -> bool:
        cells = occasion.covariates.get(name, ())
        by_line = {cell.line: cell.value for cell in cells}
        return any(
            dose.time < cell.time < dose.time + dose.additional * dose.interval and cell.value != by_line[dose.line]
            for dose in occasion.doses
            if dose.additional > 0 and dose.line in by_line
            for cell in cells
        )

    if subjects := [subject.id for subject in data.subjects if any(map(overruled, subject.occasions))]:
        yield (
            f"{name.upper()} changes during repeated doses for subject {listing(subjects)}, but each repeat "
            "sets it back to its own row's value, as in Pmetrics. Split the ADDL row where it changes."
        )


def _routing_problem(dose: Dose, model: Model, infused: set[int]) -> str | None:
    number = dose.input + 1
    if dose.amount == 0:
        return None
    if dose.duration > 0 and dose.input not in infused:
        return (
            f"this infusion of input {number} goes nowhere in {model.source}. "
            f"Add RATEIV({number}) to a differential equation, or correct INPUT or DUR."
        )
    if dose.duration == 0 and model.bolus_compartment(dose.input) >= len(model.derivatives):
        return (
            f"this bolus of input {number} goes nowhere: {model.source} has {len(model.derivatives)} "
            f"compartment(s). Route it with NBCOMP({number}) in #Bol, or correct INPUT."
        )
    return None


def _check_steady_state(data: Data, subject: Subject, occasion: Occasion, uses_time: bool) -> None:
    given = [dose for dose in occasion.doses if dose.amount != 0]
    steady = [dose for dose in given if dose.steady_state]
    for dose in steady:
        history = max([dose.duration, *(dose.time - sample.time for sample in occasion.observations)])
        if uses_time:
            problem = (
                "steady state (ADDL -1) has no meaning where the equations use T. Write out the doses with ADDL n."
            )
        elif any(dose_times(other)[0] < dose.time for other in given):
            problem = "steady state (ADDL -1) must be an occasion's first dose. Start one here with EVID 4."
        elif dose.interval != steady[0].interval:
            problem = "doses that reach steady state together must share II. Write one out with ADDL -n."
        elif history > MAX_REPEATS * dose.interval:
            problem = f"II of {dose.interval:g} means more than {MAX_REPEATS:,} doses. Correct II."
        else:
            continue
        raise InputError(located(problem, data.source, dose.line, subject.id))


def _late_covariate(data: Data, name: str) -> Iterator[str]:
    late = []
    for subject in data.subjects:
        first = subject.occasions[0]
        cells = first.covariates.get(name, ())
        if cells and any(event.time < cells[0].time for event in first.events):
            late.append(subject.id)
    if late:
        yield f"{name.upper()} is missing at the start for subject {listing(late)}; its first value was used."
