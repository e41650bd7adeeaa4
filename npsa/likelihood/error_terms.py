"""The residual error for compiled code: sums over the error families of a model's outputs, most often just one."""

import numpy as np

from npsa.likelihood.error_families.family import TERMS, terms_at
from npsa.likelihood.residual_error import ResidualError
from pkmodels.arrays import Integers
from pkmodels.native.jit import call, compiled


class ErrorTerms:
    """One thread's `TERMS` records, each of which points to the next. `address` is that of the first.

    A row of unknowns has `stride` columns, of which those from `first_scale` on are gammas and lambdas.
    """

    def __init__(self, error: ResidualError, samples_per_subject: Integers, first_scale: int, stride: int) -> None:
        first_samples = np.append(0, np.cumsum(samples_per_subject))
        scales = stride - first_scale
        self.address = 0
        # Compiled code has only the addresses of these records, so they must be kept alive here.
        self._records = []
        for family, own in error.by_family():
            samples = error.given_only(own).samples
            memory = family.new_memory(samples, first_samples, scales, stride)
            terms = TERMS.new(
                log_likelihood=family.compiled.log_likelihood.address,
                perfect_fit=family.compiled.perfect_fit.address,
                shortfall=family.compiled.shortfall.address,
                add_scores=family.compiled.add_scores.address,
                samples=samples,
                first_samples=first_samples,
                first_scale=first_scale,
                scales=scales,
                memory=0 if memory is None else memory.address,
                next=self.address,
            )
            self._records.append((terms, memory))
            self.address = terms.address


# `CompiledFamily` explains the arguments of these four.


@compiled
def log_likelihood(address: int, subject: int, predictions: int, row: int) -> float:
    total = 0.0
    while address:
        terms = terms_at(address, 0)
        call(terms.log_likelihood, (address, subject, predictions, row))
        total += terms.result
        address = terms.next
    return total


@compiled
def perfect_fit(address: int, subject: int, row: int) -> float:
    total = 0.0
    while address:
        terms = terms_at(address, 0)
        call(terms.perfect_fit, (address, subject, row))
        total += terms.result
        address = terms.next
    return total


@compiled
def shortfall(address: int, subject: int, sample: int, prediction: float, row: int) -> float:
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
