"""Checks that a model can take a data set: every dose has somewhere to go, every output exists."""

import math
from collections.abc import Iterator

from pkmodels.covariates import courses, covariate_notes
from pkmodels.errors import Faults, InputError, listing, located, suggestion
from pkmodels.expressions import indices
from pkmodels.model import NOWHERE, Model
from pkmodels.notes import Kind, Note, noted
from pkmodels.regimen import MAX_DOSES, MAX_REPEATS, MAX_SUBJECT_DOSES, common_period, dose_count
from pkmodels.subjects import Data, Dose, Occasion, Subject


def check_regimens(data: Data, faults: Faults) -> bool:
    """Add to `faults` any dosing that no model could take. Return False if there are too many doses to check more."""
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
    """Add every mismatch between the data and the model to `faults`, and return notes on what was assumed."""
    if not check_regimens(data, faults):
        return []
    for covariate in model.used_covariates.values():
        if (name := covariate.name) not in data.covariates:
            problem = (
                f"{model.source} uses the covariate '{name}', but {data.source} has no such column "
                f"(its covariates: {listing(data.covariates) or 'none'}).{suggestion(name, data.covariates)}"
            )
            faults.add(InputError(problem))
    used = [item for item in model.used_covariates.values() if item.name in data.covariates]
    routes = _Routes(model)
    for column, count in (("input", routes.inputs), ("outeq", len(model.outputs))):
        if column in data.labels and count > 1:
            problem = f"{column.upper()} is '{data.labels[column]}', but {model.source} has {count}. Give its number."
            faults.add(InputError(located(problem, data.source)))
    for subject in data.subjects:
        for line, problem in routes.problems(subject):
            faults.add(InputError(located(problem, data.source, line, subject.id)))
        for covariate in used:
            with faults.noted():
                courses(data, subject, covariate)
    notes = [note for covariate in used for note in covariate_notes(data, covariate)]
    return [located(note, data.source) for note in (*notes, *routes.notes(data))]


def unused_parameters(model: Model) -> list[str]:
    """A warning for each parameter that no formula uses."""
    used = indices(model.expressions, "parameter")
    warnings = [
        f"No prediction depends on {item.name}, so its values mean nothing. Use it in the model, or remove it."
        for k, item in enumerate(model.unknowns)
        if k not in used
    ]
    return noted(Kind.SUSPECT_INPUT, warnings)


class _Routes:
    """Checks doses and samples against the inputs and outputs that a model has."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.observable = model.observable
        self.infused = indices(model.derivatives, "rate")
        self.uses_time = bool(indices(model.derivatives, "time"))
        routed = [input for input, place in model.bolus_compartments.items() if place != NOWHERE]
        named = {*self.infused, *routed, *model.lag, *model.duration, *model.bioavailability}
        self.inputs = len(named)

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
        for input in sorted(model.duration.keys() - bolused):
            yield f"there is no bolus of input {input + 1}, so the model's duration for it does nothing."
        for input in sorted(bolused):
            if (place := model.bolus_compartment(input)) < len(model.derivatives) and place not in self.observable:
                text = f"boluses of input {input + 1} enter compartment {place + 1}, on which no output depends."
                yield Note(text, Kind.SUSPECT_INPUT)
        undosed = [subject for subject in data.subjects if not any(dose.amount for dose in subject.doses)]
        if undosed and not model.initial and self.observable:
            ids = listing(subject.id for subject in undosed)
            text = f"subject {ids} has no dose, and the model no initial amounts. Are dose rows missing?"
            yield Note(text, Kind.INPUT if all(map(_is_new_patient, undosed)) else Kind.SUSPECT_INPUT)


def _is_new_patient(subject: Subject) -> bool:
    """A patient with no history is written as one sample that was not measured."""
    return [sample.value for sample in subject.observations] == [None]


def _steady_state_problems(occasion: Occasion) -> Iterator[tuple[Dose, str]]:
    given = [dose for dose in occasion.doses if dose.amount != 0]
    steady = [dose for dose in given if dose.steady_state]
    if not steady:
        return
    period = common_period([dose.interval for dose in steady])
    if period is None:
        intervals = listing(dict.fromkeys(f"{dose.interval:g}" for dose in steady))
        yield steady[-1], f"steady states with II of {intervals} have no common cycle. Write one out with ADDL -n."
        return
    first_sample = min((sample.time for sample in occasion.observations), default=math.inf)
    for dose in steady:
        if any(_rules_out(other, dose, period) for other in given):
            yield dose, "steady state (ADDL -1) must be an occasion's first dose. Start one here with EVID 4."
        elif max(dose.duration, dose.time - first_sample) > MAX_REPEATS * dose.interval:
            yield dose, f"II of {dose.interval:g} means more than {MAX_REPEATS:,} doses. Correct II."


def _rules_out(other: Dose, steady: Dose, period: float) -> bool:
    """Whether the dose `other` comes so early that `steady` cannot be at steady state.

    An earlier dose is allowed within one cycle if it is of another input, or if it is itself at steady state with the
    same interval, as a morning dose is beside an evening dose.
    """
    before = steady.time - (other.time + min(other.additional, 0) * other.interval)
    if other.input != steady.input:
        return before >= period
    return before >= steady.interval if other.steady_state and other.interval == steady.interval else before > 0
