"""Checking the bounds on the user's own rows: folds, the search for a weak region, and the report."""
