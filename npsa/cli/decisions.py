"""The commands that start from a finished run."""

import math
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import npsa
from npsa.cli.flags import Force, Out, Seed, SheetFlags, Threads, numbers
from npsa.inputs.options import DEFAULT_SEED

if TYPE_CHECKING:
    from collections.abc import Callable

Run = Annotated[str, Argument(metavar="RUN", help="A run folder.")]
Template = Annotated[str, Argument(metavar="TEMPLATE", help="A data file with an ID for each regimen.")]
Outeq = Annotated[int, Option(help="Which output.")]


@dataclass(frozen=True)
class SavingFlags:
    figures: Annotated[str, Option(metavar="png|pdf|svg", help="The figures' format.")] = "png"
    force: Force = False

    def run(self, analyse: "Callable[[], npsa.Analysis]", out: str) -> None:
        """The summary is printed before the saving, which may fail."""
        from npsa.api.analysis import Destination

        destination = Destination(out, self.force, self.figures)
        analysis = analyse()
        print(analysis.summary())
        destination.saved(analysis)
        print(f"\nSaved in {out}")


@dataclass(frozen=True)
class SpanFlags:
    outeq: Outeq = 1
    start: Annotated[float | None, Option(help="Of the span; by default that is the last whole cycle of doses.")] = None
    end: Annotated[float | None, Option(help="Of the span.")] = None


@dataclass(frozen=True)
class SamplingFlags:
    sampling: Annotated[str, Option(metavar="support|split", help="split spreads the points, as Pmetrics does.")] = (
        "support"
    )
    subjects: Annotated[int, Option(help="How many to draw.")] = 1000
    seed: Seed = DEFAULT_SEED


def report(
    run: Run,
    figures: Annotated[str | None, Option(metavar="png|pdf|svg", help="Also save each in RUN/figures.")] = None,
) -> None:
    """Write a run's report.html again."""
    print(f"Saved as {npsa.report(run, figures=figures)}")


def simulate(
    run: Run,
    template: Template,
    out: Out,
    drawing: SamplingFlags,
    span: SpanFlags,
    reading: SheetFlags,
    saving: SavingFlags,
    noise: Annotated[bool, Option("--noise", help="Add assay noise to the samples.")] = False,
) -> None:
    """Draw subjects from a fit, and give them a template's regimens."""
    saving.run(
        lambda: npsa.simulate(run, template, noise=noise, **asdict(drawing), **asdict(span), **asdict(reading)), out
    )


def exposure(run: Run, span: SpanFlags) -> None:
    """Print each fitted subject's AUC, peak, trough and minimum, as CSV."""
    from npsa.results.csv_tables import to_csv

    print(to_csv(npsa.exposure(run, **asdict(span))), end="")


@dataclass(frozen=True)
class ValidationFlags:
    simulations: Annotated[int, Option(help="Replicates of the study.")] = 1000
    bins: Annotated[int, Option(help="The most bins of time.")] = 8
    after_dose: Annotated[bool, Option("--after-dose", help="Count time from the last dose.")] = False
    folds: Annotated[int, Option(help="Of the cross-validation; 0 for none.")] = 5
    bootstrap: Annotated[int, Option(help="Fits to resampled subjects, for intervals.")] = 0
    seed: Seed = DEFAULT_SEED
    threads: Threads = None


def validate(run: Run, out: Out, checks: ValidationFlags, saving: SavingFlags) -> None:
    """Predictive checks, NPDE, cross-validation and bootstrap intervals."""
    saving.run(lambda: npsa.validate(run, progress=True, **asdict(checks)), out)


def pta(
    run: Run,
    template: Template,
    measure: Annotated[
        str, Option(metavar="time|auc|peak|trough|minimum", help="Time above the MIC, or the others over it.")
    ],
    mics: Annotated[str, Option(metavar="A,B", help="The MICs, or other targets.")],
    success: Annotated[float, Option(help="The least fraction of time, or ratio to the MIC, that counts.")],
    out: Out,
    drawing: SamplingFlags,
    span: SpanFlags,
    reading: SheetFlags,
    saving: SavingFlags,
    below: Annotated[bool, Option("--below", help="Success is staying at or under that value.")] = False,
    free_fraction: Annotated[float, Option(help="Multiplies the concentrations.")] = 1.0,
) -> None:
    """The probability of target attainment, by regimen and MIC."""
    levels = numbers(mics, ",", None, f"--mics {mics} must look like 0.5,1,2.")
    options = {"below": below, "free_fraction": free_fraction, **asdict(drawing), **asdict(span), **asdict(reading)}
    saving.run(lambda: npsa.pta(run, template, measure=measure, mics=levels, success=success, **options), out)


@dataclass(frozen=True)
class DosingFlags:
    doses: Annotated[int, Option(help="How many future doses.")] = 1
    measure: Annotated[str, Option(metavar="concentration|auc", help="An AUC is over each interval.")] = "concentration"
    after: Annotated[float | None, Option(help="When, after each dose; by default the trough.")] = None
    same_dose: Annotated[bool, Option("--same-dose", help="One amount for all, aimed at the last interval.")] = False
    duration: Annotated[float, Option(help="Of each infusion; 0 is a bolus.")] = 0.0
    input: Annotated[int, Option(help="Which input.")] = 1
    outeq: Outeq = 1
    min_dose: Annotated[float, Option(help="The smallest allowed.")] = 0.0
    max_dose: Annotated[float, Option(help="The largest allowed.")] = math.inf
    bias_weight: Annotated[float, Option(help="0 minimises the expected squared miss; 1 aims the mean.")] = 0.0


def dose(
    run: Run,
    patient: Annotated[str, Argument(metavar="PATIENT", help="A data file with one patient's history.")],
    target: Annotated[float, Option(help="The concentration or AUC to reach.")],
    start: Annotated[float, Option(help="The time of the first future dose.")],
    interval: Annotated[float, Option(help="The time between future doses.")],
    out: Out,
    plan: DosingFlags,
    reading: SheetFlags,
    saving: SavingFlags,
) -> None:
    """The doses that best meet a target in one patient. For research: not a medical device."""
    options = {**asdict(plan), **asdict(reading)}
    saving.run(lambda: npsa.dose(run, patient, target=target, start=start, interval=interval, **options), out)


COMMANDS = (report, validate, simulate, exposure, pta, dose)
