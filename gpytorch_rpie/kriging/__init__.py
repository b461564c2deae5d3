"""Dense float64 kriging algebra: tensors in, tensors out, no GPyTorch."""
