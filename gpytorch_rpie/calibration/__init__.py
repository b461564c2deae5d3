"""The calibrators, and the predictor that they produce."""
