"""Exact GPs: their prior as dense tensors, their trend, and the checks on both."""
