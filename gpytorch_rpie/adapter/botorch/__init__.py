"""What only BoTorch's models have. Only `posterior` imports BoTorch, and only `CalibratedModel` loads it."""
