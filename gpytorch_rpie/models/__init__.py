"""A ready kriging model, and training for any supported model."""
