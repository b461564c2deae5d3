"""What the calibrated and the Bayesian predictor share: shapes, units, devices and files."""
