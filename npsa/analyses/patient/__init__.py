"""One patient at a time: forecasts of levels, and the doses that meet a target, with their guards."""
