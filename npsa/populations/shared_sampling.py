"""Samples every subject's posterior, on this process's threads or dealt among the ranks of an MPI job.

A subject's sampler carries its own random numbers, and travels to a rank and back. So the result does not depend on
how the subjects are dealt.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from npsa.populations.posterior_sampler import RowFunction, Sampler, Scorer, WeightedDraws
from npsa.populations.subjects import Subjects
from pkmodels.arrays import Floats, Integers
from pkmodels.error_model import ErrorModel
from pkmodels.variation import Variation

Task = Callable[[Sampler, RowFunction, Scorer], WeightedDraws]
"""What is to be done for a subject, given its sampler, its solve of transformed values, and its score.

It must survive pickling, as a `partial` of a module's function does.
"""


@dataclass(frozen=True)
class SamplingRequest:
    """One rank's share: the `samplers` of some subjects, by their numbers, under this residual error and variation."""

    task: Task
    samplers: dict[int, Sampler]
    beta: Floats
    error: ErrorModel
    variation: Variation


class SamplingReply(NamedTuple):
    """The samplers as they now are and their posteriors, both in the request's order, and the solves that it took."""

    samplers: list[Sampler]
    posteriors: list[WeightedDraws]
    solve_counts: Integers


def sample_each(subjects: Subjects, task: Task, samplers: list[Sampler], beta: Floats) -> list[WeightedDraws]:
    """Do the task for every subject, and give the posteriors. The list of `samplers` is brought up to date."""
    ranks = subjects.ranks
    if ranks.size == 1:
        return _sampled_here(subjects, task, dict(enumerate(samplers)), beta)

    requests = []
    for rank in range(ranks.size):
        share = {number: samplers[number] for number in range(rank, len(samplers), ranks.size)}
        requests.append((SamplingRequest(task, share, beta, subjects.model.error, subjects.bound_variation),))
    replies = ranks.ask(lambda request: _served(subjects, request), requests)

    posteriors: dict[int, WeightedDraws] = {}
    for (request,), reply in zip(requests, replies, strict=True):
        subjects.solve_counts += reply.solve_counts
        for number, sampler, posterior in zip(request.samplers, reply.samplers, reply.posteriors, strict=True):
            samplers[number] = sampler
            posteriors[number] = posterior
    return [posteriors[number] for number in range(len(samplers))]


class SamplingServer:
    """What a rank other than the first needs to serve its share. `subjects` have the model as it is stated."""

    def __init__(self, subjects: Subjects, threads: int) -> None:
        self._stated = subjects
        self._threads = threads
        self._latest = subjects

    def serve(self, request: SamplingRequest) -> SamplingReply:
        if (self._latest.model.error, self._latest.bound_variation) != (request.error, request.variation):
            model = replace(self._stated.model, error=request.error)
            self._latest = self._stated.under(model, request.variation, self._threads)
        return _served(self._latest, request)


def _served(subjects: Subjects, request: SamplingRequest) -> SamplingReply:
    """The solves are counted in the reply alone, since the first rank adds up those of all."""
    counts_before = subjects.solve_counts.copy()
    posteriors = _sampled_here(subjects, request.task, request.samplers, request.beta)
    counts = subjects.solve_counts - counts_before
    subjects.solve_counts -= counts
    return SamplingReply(list(request.samplers.values()), posteriors, counts)


def _sampled_here(subjects: Subjects, task: Task, samplers: dict[int, Sampler], beta: Floats) -> list[WeightedDraws]:
    def posterior_of_subject(number: int, solve: RowFunction) -> WeightedDraws:
        score = subjects.scoring(subjects.samples[number], beta)
        return task(samplers[number], subjects.of_transformed(solve), score)

    return subjects.each(posterior_of_subject, beta, numbers=list(samplers))
