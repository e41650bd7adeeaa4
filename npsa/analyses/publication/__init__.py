"""What a paper reports: the tables of the smooth population, with their uncertainty and derived quantities."""
