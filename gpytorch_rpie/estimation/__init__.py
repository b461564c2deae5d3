"""Hyper-parameters as a vector, criteria with cheap gradients, and their minimisation."""
