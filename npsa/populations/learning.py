"""What is known of each subject once some of its samples are in, under any population.

A subject's *learner* gives its posterior as weighted draws. `learner.posterior(known, effective)` takes only the
`known` observation rows into account, and `learner.likelihood()` takes all of them. On support points that is exact.
Under a mixture of normals, a `Sampler` makes draws by importance sampling, up to that `effective` sample size.
"""

from collections.abc import Callable

from npsa.populations.distributions import Learner
from npsa.populations.population import Population
from npsa.populations.posterior_sampler import CAREFUL, THOROUGH, RowFunction, Scorer, generator_for
from npsa.populations.subjects import SubjectResult, Subjects
from pkmodels.arrays import Booleans


def for_each_subject(
    population: Population,
    subjects: Subjects,
    work: Callable[[int, Learner], SubjectResult],
    seed: int,
    by_id: bool = True,
) -> list[SubjectResult]:
    """Call `work` with the number and the learner of each of the subjects, whose model must be the population's.

    It returns the results in the subjects' order. With `by_id`, each subject has random numbers of its own, so that
    Monte Carlo errors cancel in a sum. Without it all have the same, so that a patient's ID cannot change a dose.
    """
    # A closed form is solved so quickly that its posteriors can afford many more draws, unless each needs a path.
    effort = THOROUGH if subjects.accuracy.exact and not subjects.variation.terms else CAREFUL

    def with_learner(number: int, solve: RowFunction) -> SubjectResult:
        """Do the work for one subject. `solve` turns points x parameters into its predictions, as points x samples."""
        # `beta` has the unknowns that all subjects share, as the model states them: fixed effects, and gamma or lambda.
        error = subjects.residual_error(subjects.samples[number], subjects.beta)

        def scoring(known: Booleans | bool) -> Scorer:
            """The function that gives the log-likelihood of the `known` samples, for each row of predictions.

            `known` has a flag for each of the subject's observation rows, or one flag for all of them.
            """
            return Scorer(error.given_only(known))

        id_for_seed = subjects.data.subjects[number].id if by_id else ""
        sampler = subjects.new_sampler(number, generator_for(seed, id_for_seed), effort)
        return work(number, population.distribution.learner(solve, scoring, sampler))

    return subjects.each(with_learner, subjects.beta)
