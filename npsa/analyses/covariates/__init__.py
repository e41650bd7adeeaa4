"""The search for covariates. docs/covariates.md describes the method.

Start with `search`, which uses the other modules in this order:

- `columns` finds the covariates that can be used, and `relations` the ways in which each may act on a parameter.
- `draws` samples the subjects' likelihoods, once for each step of the search.
- `regression` fits a population whose centre follows some relations, by weighing those draws again.
- `findings` makes the tables, and `model_file` writes relations into a model.
"""
