"""Sparse, variational and deep GPs."""
