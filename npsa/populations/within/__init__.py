"""Variation within a subject: between visits, and as drift in time. docs/within-patients.md has the method.

These modules carry a variation that is known.

- paths.py has a subject's deviations through time, and solving.py solves a model along them.
- sampler.py samples a subject's posterior with its path, which guide.py proposes on the scale of level_scale.py.

These find the variation, and the residual error, that a study's data ask for.

- search.py tries the hypotheses that hypotheses.py lists, and keeps the best as a choice of choice.py.
- linear_fit.py fits each, to the model that linearisation.py makes linear. linear_likelihood.py has the likelihood
  of that model, in which sites.py weighs the samples, and anchor.py has the prior of its population.
- design.py says what a study can show at all.
"""
