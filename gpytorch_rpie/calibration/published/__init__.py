"""RPIE as in the paper: the roots of the coverage, and the search over λ."""
