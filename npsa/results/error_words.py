"""The distribution of a residual error in words, for a run's summary, a comparison and a methods paragraph."""

from pkmodels.model import ErrorModel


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
