"""The conformal methods: jackknife+, and the holdout."""
