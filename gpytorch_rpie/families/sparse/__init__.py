"""Sparse and variational GPs, as linear models on features, from one pass over their rows."""
