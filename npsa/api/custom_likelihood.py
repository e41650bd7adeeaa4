"""The class `CustomLikelihood`."""

from npsa.likelihood.custom import FunctionModel


class CustomLikelihood(FunctionModel):
    """A model that is given by its log-likelihood, and need not be a PK model at all.

    Pass it to `fit`, `evaluate` or `compare`, with any table as the data. Such a fit has no predictions.

    Parameters
    ----------
    function : callable
        `function(data, parameters)`. Both map names to NumPy arrays of one length: the cells of the table's rows, and
        the parameter values to try with each. It gives a log-likelihood for each entry, or NaN for a failure.
    ranges : dict of (low, high)
        The range of each random parameter.
    fixed : dict of (start, low, high), optional
        The unknowns that all subjects share.
    subject : str, optional
        The column that names the subjects, whose rows' log-likelihoods are added. By default each row is a subject.

    Examples
    --------
    >>> def normal(data, p):
    ...     return -0.5 * (data["y"] - p["mu"]) ** 2
    >>> model = npsa.CustomLikelihood(normal, ranges={"mu": (0, 30)})
    >>> result = npsa.fit(pd.DataFrame({"y": [4.9, 5.1, 20.0]}), model)
    >>> sorted(result.theta.mu.round(2).tolist())
    [5.0, 20.0]
    """
