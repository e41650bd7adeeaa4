"""The search for covariates. docs/covariates.md describes the method, and its headings are those below.

Start with `findings`, which runs a search from beginning to end.

Relations
    `columns` finds the covariates that can be used, and `relations` the ways in which each may act on a parameter.
    `design` says how far a relation moves each subject's population, and `model_file` writes relations into a model.
The likelihood
    `sampler` makes weighted draws from each subject's likelihood (steps 1, 2 and 4), which `draws` holds.
    `regression` fits a `mixture_fit` to them (step 3), by maximising the sum of `marginal_likelihood` and `priors`.
    `mixtures` chooses the number of normals for a set of relations.
The tests
    `likelihood_ratio` compares two sets of relations, `search` selects forwards and backwards, and `tables` reports.
"""
