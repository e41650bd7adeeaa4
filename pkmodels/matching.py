"""Checks that a model can take a data set: every dose has somewhere to go, every output exists."""

from collections.abc import Iterator

from pkmodels.covariates import courses
from pkmodels.errors import Faults, InputError, listing, located, suggestion
from pkmodels.expressions import indices
from pkmodels.model import Model
from pkmodels.regimen import MAX_DOSES, MAX_REPEATS, MAX_SUBJECT_DOSES, dose_count
from pkmodels.subjects import Data, Dose, Occasion, Subject


def check_regimens(data: Data, faults: Faults) -> bool:
    """Note the dosing that no model could take. False if there is too much of it to look any closer."""
    counts = [sum(map(dose_count, subject.occasions)) for subject in data.subjects]
    remedy = "For steady state write ADDL -1, and check II."
    for subject, count in zip(data.subjects, counts, strict=True):
        for occasion in subject.occasions:
            for dose, problem in _steady_state_problems(occasion):
                faults.add(InputError(located(problem, data.source, dose.line, subject.id)))
        if count > MAX_SUBJECT_DOSES:
            problem = (
                f"the rows stand for {count:,.0f} doses, over a subject's limit of {MAX_SUBJECT_DOSES:,}. {remedy}"
            )
            faults.add(InputError(located(problem, data.source, subject.doses[0].line, subject.id)))
    if sum(counts) > MAX_DOSES:
        problem = f"the rows stand for {sum(counts):,.0f} doses, over the limit of {MAX_DOSES:,}. {remedy}"
        faults.add(InputError(located(problem, data.source)))
    return sum(counts) <= MAX_DOSES and max(counts, default=0) <= MAX_SUBJECT_DOSES


def check_match(data: Data, model: Model, faults: Faults) -> list[str]:
    """Note every mismatch in `faults`, and return notes on what was assumed."""
    if not check_regimens(data, faults):
        return []
    used = used_covariates(model)
    for name in used:
        if name not in data.covariates:
            problem = (
                f"{model.source} uses the covariate '{name}', but {data.source} has no such column "
                f"(its covariates: {listing(data.covariates) or 'none'}).{suggestion(name, data.covariates)}"
            )
            faults.add(InputError(problem))
    routes = _Routes(model)
    for subject in data.subjects:
        for line, problem in routes.problems(subject):
            faults.add(InputError(located(problem, data.source, line, subject.id)))
        for name in used:
            if name in data.covariates:
                with faults.noted():
                    courses(data, subject, name, carry_forward=False)
    notes = [note for name in used for note in covariate_notes(data, name)]
    return [located(note, data.source) for note in (*notes, *routes.notes(data))]


def used_covariates(model: Model) -> list[str]:
    return [model.covariates[k].name for k in sorted(indices(model.expressions, "covariate"))]


def unused_parameters(model: Model) -> list[str]:
    used = indices(model.expressions, "parameter")
    return [
        f"No prediction depends on {item.name}, so its values mean nothing. Use it in the model, or remove it."
        for k, item in enumerate(model.unknowns)
        if k not in used
    ]


class _Routes:
    def __init__(self, model: Model) -> None:
        self.model, self.observable = model, model.observable
        self.infused, self.uses_time = indices(model.derivatives, "rate"), bool(indices(model.derivatives, "time"))

    def problems(self, subject: Subject) -> Iterator[tuple[int | None, str]]:
        model = self.model
        for dose in subject.doses:
            if dose.amount and (problem := self._dose_problem(dose)):
                yield dose.line, problem
        for sample in subject.observations:
            if (number := sample.output + 1) > len(model.outputs):
                yield (
                    sample.line,
                    f"OUTEQ is {number}, but {model.source} has only {len(model.outputs)} "
                    f"output(s). Correct OUTEQ, or add Y({number}) to #Out.",
                )

    def _dose_problem(self, dose: Dose) -> str | None:
        model, number = self.model, dose.input + 1
        if model.explicit:
            single = not (dose.time or dose.duration or dose.additional or dose.steady_state)
            if not single or dose.input not in self.observable:
                return (
                    f"this dose goes nowhere: {model.source} has neither equations nor Ke, so its formulae know "
                    f"only single boluses at time 0, as B({number}). Write B({number}) in #Out, or define Ke."
                )
        elif dose.duration > 0 and dose.input not in self.infused:
            return (
                f"this infusion of input {number} goes nowhere in {model.source}. "
                f"Add RATEIV({number}) to a differential equation, or correct INPUT or DUR."
            )
        elif dose.duration == 0 and model.bolus_compartment(dose.input) >= len(model.derivatives):
            return (
                f"this bolus of input {number} goes nowhere in {model.source}, which has {len(model.derivatives)} "
                f"compartment(s). Route it with NBCOMP({number}) in #Bol (in Python, bolus()), or correct INPUT."
            )
        elif dose.steady_state and self.uses_time:
            return "steady state (ADDL -1) has no meaning where the equations use T. Write out the doses with ADDL n."
        return None

    def notes(self, data: Data) -> Iterator[str]:
        model = self.model
        bolused = {d.input for subject in data.subjects for d in subject.doses if d.amount and not d.duration}
        for input in sorted({*model.lag, *model.bioavailability} - bolused):
            yield f"there is no bolus of input {input + 1}, so the model's lag or bioavailability for it does nothing."
        for input in sorted(bolused):
            if (place := model.bolus_compartment(input)) < len(model.derivatives) and place not in self.observable:
                yield f"boluses of input {input + 1} enter compartment {place + 1}, on which no output depends."
        undosed = [subject.id for subject in data.subjects if not any(dose.amount for dose in subject.doses)]
        if undosed and not model.initial and self.observable:
            yield f"subject {listing(undosed)} has no dose, and the model no initial amounts. Are dose rows missing?"


def _steady_state_problems(occasion: Occasion) -> Iterator[tuple[Dose, str]]:
    given = [dose for dose in occasion.doses if dose.amount != 0]
    steady = [dose for dose in given if dose.steady_state]
    earliest = min((dose.time + min(dose.additional, 0) * dose.interval for dose in given), default=0.0)
    first_sample = min((sample.time for sample in occasion.observations), default=float("inf"))
    for dose in steady:
        if earliest < dose.time:
            yield dose, "steady state (ADDL -1) must be an occasion's first dose. Start one here with EVID 4."
        elif dose.interval != steady[0].interval:
            yield dose, "doses that reach steady state together must share II. Write one out with ADDL -n."
        elif max(dose.duration, dose.time - first_sample) > MAX_REPEATS * dose.interval:
            yield dose, f"II of {dose.interval:g} means more than {MAX_REPEATS:,} doses. Correct II."


def covariate_notes(data: Data, name: str) -> Iterator[str]:
    """What is assumed of a covariate, if a model uses it."""

    def late(occasion: Occasion) -> bool:
        cells = occasion.covariates.get(name, ())
        return bool(cells) and any(event.time < cells[0].time for event in occasion.events)

    def overruled(occasion: Occasion) -> bool:
        cells = occasion.covariates.get(name, ())
        by_line = {cell.line: cell.value for cell in cells}
        return len(set(by_line.values())) > 1 and any(
            dose.time < cell.time < dose.time + dose.additional * dose.interval and cell.value != by_line[dose.line]
            for dose in occasion.doses
            if dose.additional > 0 and dose.line in by_line
            for cell in cells
        )

    if subjects := [subject.id for subject in data.subjects if any(map(late, subject.occasions[:1]))]:
        yield f"{name.upper()} is missing at the start for subject {listing(subjects)}; its first value is used."
    if subjects := [subject.id for subject in data.subjects if any(map(overruled, subject.occasions))]:
        yield (
            f"{name.upper()} changes during repeated doses for subject {listing(subjects)}, but each repeat "
            "sets it back to its own row's value, as in Pmetrics. Split the ADDL row where it changes."
        )
