"""A look at the data before any fit: the checks, the profiles, the assay's polynomial and NCA.

- `data_check` finds all that is wrong with a data file and a model, and `assay` fits an assay's error polynomial.
- `exploration` is the first look at a study, for which `odd_levels` finds the levels that look mistyped.
- `nca_table` is the non-compartmental analysis (NCA) of a study. It uses the other modules in this order:
  `nca_dosing` describes each dose, `nca_profile` takes the levels that follow it, `nca_route` judges how boluses were
  given, `nca_start` finds where each curve starts, `nca_row` works out a row of the table with the formulae in `nca`,
  and `nca_messages` says what was assumed.
"""
