"""A paragraph of methods for a paper, from a run's own settings, with the references to cite."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from io_pmetrics.models.editing import statements_with
from io_pmetrics.models.reader import constants_of
from io_pmetrics.models.writer import model_text
from npsa.analyses.publication.paper_tables import Publication
from npsa.display.text import significant
from npsa.display.within_subjects import KIND_WORDS
from npsa.results.checks import kept_checks
from npsa.results.comparison import WITH_COVARIATES
from npsa.results.error_words import family_words
from npsa.results.run import Run, has_support_points
from pkmodels.error_model import ErrorModel, ErrorScale, OutputAssay
from pkmodels.library import COMPARTMENT_MODELS
from pkmodels.model import Model
from pkmodels.subjects import Assay, Data

_REFERENCES = {
    "mallet": "Mallet A. A maximum likelihood estimation method for random coefficient regression models. Biometrika "
    "1986;73:645-656.",
    "lindsay": "Lindsay BG. The geometry of mixture likelihoods: a general theory. Ann Stat 1983;11:86-94.",
    "chen": "Chen R, Schumitzky A, Kryshchenko A, Otalvaro JD, Yamada WM, Neely MN. NPSA: nonparametric simulated "
    "annealing for global optimization. arXiv:2301.12656, 2023.",
    "yamada": "Yamada WM, Neely MN, Bartroff J, et al. An algorithm for nonparametric estimation of a multivariate "
    "mixing distribution with applications to population pharmacokinetics. Pharmaceutics 2021;13:42.",
    "hovd": "Hovd M, Kryshchenko A, Neely MN, Otalvaro JD, Schumitzky A, Yamada WM. A non-parametric optimal design "
    "algorithm for population pharmacokinetics. arXiv:2502.15848, 2025.",
    "neely": "Neely MN, van Guilder MG, Yamada WM, Schumitzky A, Jelliffe RW. Accurate detection of outliers and "
    "subpopulations with Pmetrics, a nonparametric and parametric pharmacometric modeling and simulation package for "
    "R. Ther Drug Monit 2012;34:467-476.",
    "magder": "Magder LS, Zeger SL. A smooth nonparametric estimate of a mixing distribution using mixtures of "
    "Gaussians. J Am Stat Assoc 1996;91:1141-1151.",
    "hindmarsh": "Hindmarsh AC, Brown PN, Grant KE, et al. SUNDIALS: suite of nonlinear and differential/algebraic "
    "equation solvers. ACM Trans Math Softw 2005;31:363-396.",
    "beal": "Beal SL. Ways to fit a PK model with some data below the quantification limit. J Pharmacokinet "
    "Pharmacodyn 2001;28:481-504.",
    "bergstrand": "Bergstrand M, Hooker AC, Wallin JE, Karlsson MO. Prediction-corrected visual predictive checks for "
    "diagnosing nonlinear mixed-effects models. AAPS J 2011;13:143-151.",
    "brendel": "Brendel K, Comets E, Laffont C, Laveille C, Mentré F. Metrics for external model evaluation with an "
    "application to the population pharmacokinetics of gliclazide. Pharm Res 2006;23:2036-2049.",
}
_MOST_FORMULAE = 8
_SEARCHES = {
    "hybrid": "a vertex-direction method with EM steps",
    "npsa": "nonparametric simulated annealing {chen}",
    "osat": "nonparametric simulated annealing, one subject at a time {chen}",
    "npag": "the nonparametric adaptive grid {yamada}",
}
_ALGORITHMS_OF_PMETRICS = {
    "NPAG": "the adaptive grid {yamada}",
    "NPOD": "the nonparametric optimal design algorithm {hovd}",
}
_AIM = "The distribution of the parameters was estimated by nonparametric maximum likelihood {mallet}"


def methods(found: Publication) -> tuple[str, list[str]]:
    """The paragraph, and its references in the order in which it cites them."""
    run = found.run
    cited = list[str]()

    def number(mark: re.Match[str]) -> str:
        cited.extend({mark[1]} - set(cited))
        return f"[{cited.index(mark[1]) + 1}]"

    sentences = [*_model(found), *_estimation(run), *_population(found)]
    text = re.sub(rf"\{{({'|'.join(_REFERENCES)})\}}", number, " ".join(sentences))
    return text, [_REFERENCES[key] for key in cited]


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def structure_words(model: Model) -> str:
    """The structural model in words. Of differential equations, those are known only for the library's models."""
    counts = ("one", "two", "three")
    system = model.compartments
    of_library = COMPARTMENT_MODELS.get(model.source.removesuffix(WITH_COVARIATES))
    features = []
    if model.duration:
        features.append("zero-order absorption")
    if system:
        structure = f"a linear {counts[len(system.exchange)]}-compartment model"
        if system.ka is not None:
            features.append("first-order absorption")
    elif of_library:
        structure = f"a {counts[len(of_library.structure.exchange)]}-compartment model"
        if of_library.transit_compartments:
            features.append(f"{of_library.transit_compartments} transit compartments")
        if of_library.structure.depot:
            features.append("first-order absorption")
        if of_library.is_saturable:
            features.append("Michaelis-Menten elimination")
    else:
        structure = "explicit formulae" if model.explicit else "differential equations"
    if model.lag:
        features.append("a lag time")
    return f"{structure} with {_joined(features)}" if features else structure


def _model(found: Publication) -> Iterator[str]:
    run = found.run
    model = found.model
    measured = run.pred.dropna(subset="obs")
    subject_count = measured["id"].nunique()
    yield f"{len(measured)} observations from {subject_count} subjects were described by {structure_words(model)}."
    ranges = [f"{each.name} ({each.lower:g} to {each.upper:g})" for each in model.parameters]
    yield f"The random parameters, with their ranges, were {_joined(ranges)}."
    if model.fixed_effects:
        yield f"All subjects shared {_joined([each.name for each in model.fixed_effects])}."
    if covariates := [each.name for each in model.used_covariates.values()]:
        lines = statements_with(model_text(model), covariates)
        formulae = f", as {'; '.join(lines)}" if len(lines) <= _MOST_FORMULAE else ""
        yield f"The model used the covariate{'s' * (len(covariates) > 1)} {_joined(covariates)}{formulae}."
    if constants := [f"{name} = {value:g}" for name, value in constants_of(model_text(model)).items()]:
        yield f"The fit held {_joined(constants)}."
    scales = [_as_it_ran(run, scale) for scale in found.support_error.by_output]
    opening = "In the nonparametric fit, the" if _has_another_error(found) else "The"
    yield from _residual_error(found, found.support_error, scales, opening)
    if censored := (measured["cens"] != "none").sum():
        yield f"{censored} censored observations contributed the probability of lying beyond their limit {{beal}}."
    samples = [sample for subject in found.data.subjects for sample in subject.observations]
    if excluded := sum(sample.excluded_value is not None for sample in samples):
        yield f"{excluded} further observation(s) were excluded from the analysis."


def _has_another_error(found: Publication) -> bool:
    """Whether the smooth population's residual error differs from the support points' by more than its estimates."""
    return found.model.error.with_unknowns(found.support_error.unknowns) != found.support_error


def _residual_error(found: Publication, error: ErrorModel, scales: list[ErrorScale], opening: str) -> Iterator[str]:
    """A sentence for each measured output, after the `opening`, and one for any blunders. `scales` are by output."""
    measured = set(found.run.pred.dropna(subset="obs")["outeq"])
    for output, (scale, assay) in enumerate(zip(scales, error.assays, strict=True)):
        if output + 1 in measured:
            whose = f" of {found.run._labels.name(output + 1)}" if len(error.assays) > 1 else ""
            words = _error(error, output, scale, _assays(found.data, assay, output))
            yield f"{opening} residual error{whose} was {family_words(error, output)}, with {words}."
    if error.blunder_share:
        yield (
            f"Each observation had a probability of {error.blunder_share:.3g} of being a blunder, which lay about its "
            f"prediction with an SD of {error.blunder_sd:.3g} on a log scale."
        )


def _as_it_ran(run: Run, scale: ErrorScale) -> ErrorScale:
    """An output's gamma or lambda. A run of Pmetrics may have held it, although its model asks for an estimate."""
    if run.method != "import":
        return scale
    theirs = run.settings["pmetrics"]
    if theirs.get("error_estimated", theirs["cycles"] > 0):
        return scale
    return replace(scale, fixed=True)


def _assays(data: Data, default: OutputAssay, output: int) -> set[Assay]:
    """Those that the output's samples were fitted with."""
    samples = (each for subject in data.subjects for each in subject.observations if each.output == output)
    own = (None if default.overrides else each.assay for each in samples if each.value is not None)
    return {assay or default.coefficients for assay in own}


def _error(error: ErrorModel, output: int, scale: ErrorScale, assays: set[Assay]) -> str:
    terms = [f"{c:g}{power}" for c, power in zip(min(assays), ("", " C", " C²", " C³"), strict=True) if c]
    polynomial = " + ".join(terms).replace("+ -", "- ") or "0"
    if len(assays) > 1:
        polynomial = "each sample's own assay polynomial in C"
    formula = f"gamma ({polynomial})" if scale.kind == "gamma" else f"√(({polynomial})² + lambda²)"
    values = [_how_found(scale)]
    if lambda_ := error.lambda_beside(output):
        formula = f"√(({formula})² + lambda²)"
        values.append(_how_found(lambda_))
    family = error.family_name(output)
    if family == "lognormal":
        return f"an SD on the log scale of {formula} / C, at most 1, where C is the prediction and {_joined(values)}"
    # The SD of Student's t is larger than its scale.
    name = "scale" if family == "student" else "SD"
    return f"{name} = {formula}, where C is the {error.sd_from} and {_joined(values)}"


def _how_found(scale: ErrorScale) -> str:
    return f"{scale.kind} was held at {scale.value:g}" if scale.fixed else f"{scale.kind} was estimated"


def _in_pmetrics(theirs: Mapping[str, Any]) -> Iterator[str]:
    program = f"Pmetrics {theirs['version']} {{neely}}"
    if theirs["cycles"] == 0:
        yield f"The support points came from a run of {program} that gave posteriors and fitted no distribution."
        return
    # A run that an earlier release imported does not record the algorithm. Pmetrics 2 has only the one.
    algorithm = theirs.get("algorithm", "NPAG" if theirs["version"] == "2" else None)
    if algorithm in _ALGORITHMS_OF_PMETRICS:
        yield f"{_AIM}, with {_ALGORITHMS_OF_PMETRICS[algorithm]} of {program}."
    else:
        yield f"{_AIM}, with {program}."
    if not theirs["converged"]:
        yield f"That fit had not converged when it ended, after {theirs['cycles']} cycles."


def _estimation_without_support_points(run: Run, program: str) -> Iterator[str]:
    ending = "The fit converged" if run.converged else "The fit did not converge"
    yield f"The model was fitted in {program} (seed {run.seed})."
    yield f"{ending}, with a log-likelihood of {run.log_likelihood:.1f}."


def _estimation(run: Run) -> Iterator[str]:
    program = f"npsa {run.versions.get('npsa', '')}".strip()
    if not has_support_points(run):
        yield from _estimation_without_support_points(run, program)
        return
    theirs = run.settings.get("pmetrics")
    if theirs:
        yield from _in_pmetrics(theirs)
    if run.method in _SEARCHES:
        start = "That fit was carried on" if theirs and theirs["cycles"] else f"{_AIM},"
        yield f"{start} in {program}, with {_SEARCHES[run.method]} (seed {run.seed})."
    else:
        yield f"{'Those' if theirs else 'Given'} support points were scored in {program}."
    if run.solver_disagreement is not None:
        solver = "LSODA" if run.versions.get("CVODE") == "none" else "CVODE {hindmarsh}"
        yield f"The likelihood was confirmed with {solver} at a relative tolerance of 1e-10."
    ending = (
        ""
        if run.stop_reason == "not_fitted"
        else "The fit converged. "
        if run.converged
        else "The fit did not converge. "
    )
    yield f"{ending}There were {len(run.theta)} support points, whose log-likelihood was {run.log_likelihood:.2f}."
    if math.isfinite(run.d_bound):
        bound = "under 0.01" if run.d_bound < 0.01 else f"{run.d_bound:.2g}"
        yield f"A search of the directional derivative {{lindsay}} bounded the log-likelihood left to gain at {bound}."


def _population(found: Publication) -> Iterator[str]:
    shape = "a mixture of multivariate normals with heavy tails on the log scale {magder}"
    if has_support_points(found.run):
        yield (
            f"The parameters are reported for a smooth population, {shape}, which was estimated from the same data, "
            "with its own residual error, by importance sampling and Gibbs sampling."
        )
    else:
        if found.run.settings.get("diagonal"):
            shape = "log-normal with no correlations"
        elif found.run.method == "lognormal":
            shape = "multivariate log-normal"
        yield f"The distribution of the parameters was {shape}, and was estimated by importance and Gibbs sampling."
    yield (
        "Standard errors and 95% intervals are from populations drawn from their posterior, with the uncertainty of "
        "the fixed effects and the residual error from the Fisher information of the linearised model."
    )
    if found.bootstrap:
        yield f"They were checked by a nonparametric bootstrap of the subjects, with {found.bootstrap} fits."
    error = found.model.error
    if _has_another_error(found):
        yield from _residual_error(found, error, error.by_output, "In the smooth population, the")
    yield from _variation(found)
    yield from _choice(found)
    if checks := kept_checks(found.run):
        yield (
            "The model was checked by visual predictive checks, plain and prediction-corrected {bergstrand}, and by "
            f"normalised prediction distribution errors {{brendel}}, from {checks.simulations} simulations"
            f"{f', and by {checks.folds}-fold cross-validation' if checks.folds else ''}."
        )


def _variation(found: Publication) -> Iterator[str]:
    """A sentence for each kind of variation within subjects that the smooth population has."""
    terms = found.smooth.variation.to_dict("records")
    between_visits = [_term(found, term) for term in terms if term["kind"] == "visits"]
    drifting = [_term(found, term) for term in terms if term["kind"] == "drift"]
    if between_visits:
        column = found.smooth.visit_column
        occasions = "began at each reset" if column is None else f"were marked by {column.upper()}"
        yield f"Log-normal inter-occasion variability was included on {_joined(between_visits)}; occasions {occasions}."
    if drifting:
        yield (
            "Drift within subjects, a stationary Ornstein-Uhlenbeck process on the log scale, was included on "
            f"{_joined(drifting)}."
        )


def _term(found: Publication, term: Mapping[Any, Any]) -> str:
    if math.isnan(term["low"]):
        values = f"CV held at {term['cv']:.0%}"
    else:
        values = f"CV {term['cv']:.0%}, 95% interval {term['low']:.0%} to {term['high']:.0%}"
    if term["kind"] == "drift" and found.smooth.day is not None:
        held = "held at " if math.isnan(term["memory_low"]) else ""
        values += f"; correlation time {held}{significant(term['memory'] / found.smooth.day)} days"
    return f"{found.run._labels.name(term['parameter'])} ({values})"


def _choice(found: Publication) -> Iterator[str]:
    """What the data were left to choose, and what the smooth population gained by its error and its variation."""
    smooth = found.smooth
    words = {"error": "other residual error models", **KIND_WORDS}
    if smooth.sought:
        tested = _joined([words[each] for each in smooth.sought])
        yield f"A stepwise search on the approximate marginal likelihood tested {tested}."
    if smooth.held_out_gain is not None:
        yield (
            "Against the model's own residual error with no variation within subjects, the log-likelihood of subjects "
            f"left out one at a time changed by about {smooth.held_out_gain:+.0f}."
        )
