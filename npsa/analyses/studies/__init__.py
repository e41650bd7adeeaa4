"""Dosing studies: simulated subjects on regimens.

A study has an arm for each regimen in each stratum, which is a combination of values or bands of the covariates. Start
with `building`, which turns a `request` into a `study`:

- `basis` checks the request and settles the population, with the help of `covariate_grid` and `covariate_sources`.
- `cohort` draws the subjects, and `strata` gives them their covariates.
- `of_typed_regimens`, `of_template` and `of_fitted_subjects` make the `arms`, each for one way of giving the doses.

Four analyses rest on a study: `simulation`, `attainment`, `dosing_table` and `sampling_design`.
"""
