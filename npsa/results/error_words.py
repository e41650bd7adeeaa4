"""A residual error in words, for a run's summary, a comparison and a methods paragraph."""

from dataclasses import replace

from pkmodels.error_model import NO_ERROR_MODEL, ErrorModel


def family_words(error: ErrorModel, output: int) -> str:
    """The distribution of an output's measurements that are no blunders."""
    name = error.family_name(output)
    if name == "student":
        return f"Student's t with {error.degrees_of_freedom} degrees of freedom"
    if name == "lognormal":
        return "log-normal"
    return name


def distribution_words(error: ErrorModel) -> str:
    """The distribution of all outputs' errors, with any blunders. It is "normal" for Pmetrics' own."""
    by_output = [family_words(error, output) for output in range(len(error.assays))]
    if len(set(by_output)) == 1:
        words = by_output[0]
    else:
        words = ", ".join(f"{family} for output {outeq}" for outeq, family in enumerate(by_output, start=1))
    if error.blunder_share:
        words += f", and {100 * error.blunder_share:.3g}% blunders with an SD of {error.blunder_sd:.3g} on a log scale"
    return words


def proportional_cv(error: ErrorModel, output: int) -> float | None:
    """The proportional part of an output's error, if its SD is just that and an additive part, which is its lambda."""
    assay = error.assays[output]
    c0, c1, c2, c3 = assay.coefficients
    if error.lambda_beside(output) is None or not assay.overrides or c0 or c2 or c3:
        return None
    return error.by_output[output].value * c1


def error_description(error: ErrorModel) -> str:
    """The whole error with its values, as words that can follow "The residual error is"."""
    sd_by_output = {}
    for output, scale_and_assay in enumerate(zip(error.by_output, error.assays, strict=True)):
        if scale_and_assay != NO_ERROR_MODEL:
            sd_by_output[output + 1] = _sd_words(error, output)
    distinct = list(dict.fromkeys(sd_by_output.values()))
    if len(distinct) > 1:
        distinct = [f"{words} for output {outeq}" for outeq, words in sd_by_output.items()]
    words = f"{distribution_words(replace(error, blunder_share=0.0))}, with {', and '.join(distinct)}"
    if error.blunder_share:
        words += f", and {100 * error.blunder_share:.2g}% of the samples are blunders"
    return words


def _sd_words(error: ErrorModel, output: int) -> str:
    scale = error.by_output[output]
    lambda_ = error.lambda_beside(output)
    cv = proportional_cv(error, output)
    if cv is not None and lambda_ is not None:
        return (
            f"a proportional part of {100 * cv:.3g}% of the {error.sd_from} and an additive part of {lambda_.value:.3g}"
        )
    values = f"a {scale.kind} of {scale.value:.3g}"
    if lambda_ is not None:
        values += f" and a lambda of {lambda_.value:.3g}"
    return f"the assay's SD at the {error.sd_from} and {values}"
