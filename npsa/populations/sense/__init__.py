"""The check of sense: whether the subjects' fitted curves are believable between and beyond their samples.

A likelihood sees a curve only at the samples, so a fit can converge on curves that no pharmacist would accept. This is
"The check of sense" in docs/methods.md.

individuals.py solves each subject at its own estimate, and peaks.py, half_lives.py and lags.py judge the results.
verdict.py runs them. The check of clearance needs NCA, so it is in analyses/checks/sense_clearance.py.
"""
