"""The uncertainty of all that a smooth population estimates, as docs/smooth-population.md describes it.

- information.py has what the study tells of each unknown, from the model made linear.
- plausible.py draws populations and fixed effects that are plausible together.
- intervals.py turns those into standard errors and 95% intervals, as the record that a run keeps.
- new_patients.py gives the population that carries that uncertainty into forecasts and doses.
"""
