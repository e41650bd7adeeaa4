"""Works out the joint uncertainty of a smooth population's estimates, from the last round of its estimation."""

import numpy as np

from npsa.populations.normals import Normals
from npsa.populations.rounds import LAST_MIXTURES, ONE_NORMAL, Rounds
from npsa.populations.shapes import Shape
from npsa.populations.subjects import Subjects
from npsa.populations.uncertainty.information import study_information
from npsa.populations.uncertainty.intervals import JointUncertainty
from npsa.populations.uncertainty.plausible import plausible_values
from npsa.populations.within.choice import Choice
from npsa.populations.within.search import fit_as_estimated
from pkmodels.variation import NO_VARIATION


def joint_uncertainty(rounds: Rounds, choice: Choice | None, seed: int) -> JointUncertainty:
    """The uncertainty of the estimates after the last round, which is under the `choice` if there was one."""
    subjects = rounds.subjects
    if choice is None:
        fitter, fit = fit_as_estimated(
            subjects.accuracy,
            rounds.model,
            subjects.variation,
            rounds.population,
            rounds.subject_means,
            subjects.threads,
        )
    else:
        fitter = choice.fitter
        fit = choice.fit
    information = study_information(subjects, rounds.model, subjects.variation, rounds.population, fitter, fit)
    rng = np.random.default_rng(seed)
    plausible = plausible_values(rounds.population, rounds.candidates, rounds.weak, information, rounds.shape, rng)
    if not (np.isfinite(plausible.medians).all() and np.isfinite(plausible.covariances).all()):
        raise np.linalg.LinAlgError("the information about the estimates is not finite")
    return JointUncertainty(plausible, information, fit.state.hypothesis)


def uncertainty_of_kept_population(
    subjects: Subjects, population: Normals, seed: int, threads: int
) -> JointUncertainty:
    """The uncertainty of a `population` that was kept without it. The subjects' model must have its beta."""

    def rounds_of(these_subjects: Subjects) -> Rounds:
        return Rounds(these_subjects, population, seed, threads, tell=lambda _: None, shape=Shape.MIXTURE)

    rounds = rounds_of(subjects)
    if subjects.variation.terms:
        # Weak directions can be found only with no variation.
        plain = rounds_of(subjects.under(subjects.model, NO_VARIATION, threads))
        plain.move_population(ONE_NORMAL)
        rounds.weak = plain.weak
    rounds.move_population(LAST_MIXTURES)
    rounds.population = population
    return joint_uncertainty(rounds, choice=None, seed=seed)
