"""The full-Bayesian baseline: NUTS over the hyper-parameters."""
