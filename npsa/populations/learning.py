"""What is known of each subject once some of its samples are in, under any population.

A subject's *learner* gives its posterior for any choice of the samples that are known.
"""

from collections.abc import Callable

from npsa.populations.cloud import CAREFUL, THOROUGH, PosteriorSampler, RowFunction, generator_for
from npsa.populations.distributions import Learner
from npsa.populations.population import Population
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
    Monte Carlo errors cancel in a sum.
    """
    # A closed form is solved so quickly that its posteriors can afford many more draws.
    effort = THOROUGH if subjects.accuracy.exact else CAREFUL

    def with_learner(number: int, solve: RowFunction) -> SubjectResult:
        error = subjects.residual_error(subjects.samples[number], subjects.beta)

        def scoring(known: Booleans | bool) -> RowFunction:
            return error.given_only(known).scorer()

        name = subjects.data.subjects[number].id if by_id else ""
        cloud = PosteriorSampler(generator_for(seed, name), effort)
        return work(number, population.distribution.learner(solve, scoring, cloud))

    return subjects.each(with_learner, subjects.beta)
