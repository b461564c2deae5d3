"""Calibration of ordered rows: each is validated from its past, and the band learns as new rows arrive."""
