"""The numerical parts that the fitting methods share."""
