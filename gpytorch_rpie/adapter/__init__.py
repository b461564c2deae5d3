"""The only code that knows the internals of GPyTorch and BoTorch."""
