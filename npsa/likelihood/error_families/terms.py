"""The residual error for compiled code: sums over the error families of a model's outputs, most often just one.

A family's functions are called by their addresses, so a new family changes nothing here. Where subjects share a
solve, such a call would add a fifth to the time of a likelihood matrix. So the usual case, of normal error in every
output, is compiled in.
"""

from collections.abc import Sequence

import numpy as np

from npsa.likelihood.error_families import normal
from npsa.likelihood.error_families.family import TERMS, ErrorFamily, terms_at
from pkmodels.arrays import Integers, Records
from pkmodels.native.jit import call, compiled, floats


class ErrorTerms:
    """One thread's `TERMS` records, each of which points to the next. `address` is that of the first.

    `parts` has each family with a sample table in which only its own samples are measured. A row of unknowns has
    `stride` columns, of which those from `first_scale` on are gammas and lambdas.
    """

    def __init__(
        self, parts: Sequence[tuple[ErrorFamily, Records]], samples_per_subject: Integers, first_scale: int, stride: int
    ) -> None:
        first_samples = np.append(0, np.cumsum(samples_per_subject))
        scales = stride - first_scale
        self.address = 0
        # Compiled code has only the addresses of these records, so they must be kept alive here.
        self._records = []
        for family, samples in parts:
            memory = family.new_memory(samples, first_samples, scales, stride)
            terms = TERMS.new(
                add_scores=family.compiled.add_scores.address,
                samples=samples,
                first_samples=first_samples,
                first_scale=first_scale,
                scales=scales,
                memory=0 if memory is None else memory.address,
                next=self.address,
            )
            if len(parts) == 1 and type(family) is normal.NormalError:
                terms["is_plain_normal"] = 1
            else:
                terms["log_likelihood"] = family.compiled.log_likelihood.address
                terms["perfect_fit"] = family.compiled.perfect_fit.address
                terms["shortfall"] = family.compiled.shortfall.address
            self._records.append((terms, memory))
            self.address = terms.address


# `CompiledFamily` explains the arguments of these four.


@compiled
def log_likelihood(address: int, subject: int, predictions: int, row: int) -> float:
    if terms_at(address, 0).is_plain_normal:
        return normal.log_likelihood(terms_at(address, 0), subject, floats(predictions, 0), floats(row, 0))
    total = 0.0
    while address:
        terms = terms_at(address, 0)
        call(terms.log_likelihood, (address, subject, predictions, row))
        total += terms.result
        address = terms.next
    return total


@compiled
def perfect_fit(address: int, subject: int, row: int) -> float:
    if terms_at(address, 0).is_plain_normal:
        return normal.perfect_fit(terms_at(address, 0), subject, floats(row, 0))
    total = 0.0
    while address:
        terms = terms_at(address, 0)
        call(terms.perfect_fit, (address, subject, row))
        total += terms.result
        address = terms.next
    return total


@compiled
def shortfall(address: int, subject: int, sample: int, prediction: float, row: int) -> float:
    if terms_at(address, 0).is_plain_normal:
        return normal.shortfall(terms_at(address, 0), subject, sample, prediction, floats(row, 0))
    total = 0.0
    while address:
        terms = terms_at(address, 0)
        call(terms.shortfall, (address, subject, sample, prediction, row))
        total += terms.result
        address = terms.next
    return total


@compiled
def add_scores(
    address: int,
    subject: int,
    size: int,
    rows: int,
    stride: int,
    predictions: int,
    width: int,
    steps: int,
    gradient: int,
    information: int,
) -> None:
    while address:
        terms = terms_at(address, 0)
        call(terms.add_scores, (address, subject, size, rows, stride, predictions, width, steps, gradient, information))
        address = terms.next
