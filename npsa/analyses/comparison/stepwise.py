"""The stepwise search among structures. It changes one part at a time, as a modeller would, until no change helps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from npsa.analyses.comparison.structures import AbsorptionRoute, Candidate
from npsa.results.comparison import Decision
from pkmodels.library import MOST_COMPARTMENTS


def stepwise(
    routes: Sequence[AbsorptionRoute], fit: Callable[[Candidate], None], leader: Callable[[], Candidate]
) -> Iterator[Decision]:
    """Fit candidates, and give each decision as it is made. No candidate is fitted twice.

    `leader` gives the candidate that would be chosen among all that `fit` has been given so far.
    """
    current = Candidate(routes[0])
    fit(current)
    tried = {current}
    # A change of one part can alter what is best for another, so every part is asked again after it.
    while step := _next_step(current, routes, tried):
        topic, alternatives = step
        for candidate in alternatives:
            fit(candidate)
        tried.update(alternatives)
        taken = leader()
        yield Decision(topic, current.name, tuple(candidate.name for candidate in alternatives), taken.name)
        current = taken


def _next_step(
    current: Candidate, routes: Sequence[AbsorptionRoute], tried: set[Candidate]
) -> tuple[str, list[Candidate]] | None:
    """The first part of the current candidate that has untried alternatives, with those. It is None if none has."""
    counts = [count for count in range(1, MOST_COMPARTMENTS + 1) if abs(count - current.compartments) == 1]
    by_topic = {
        "Absorption": [replace(current, route=route) for route in routes],
        "Compartments": [replace(current, compartments=count) for count in counts],
        "Elimination": [replace(current, is_saturable=not current.is_saturable)],
    }
    for topic, alternatives in by_topic.items():
        if untried := [candidate for candidate in alternatives if candidate not in tried]:
            return topic, untried
    return None
