"""What only BoTorch's models have. BoTorch itself is never imported."""
