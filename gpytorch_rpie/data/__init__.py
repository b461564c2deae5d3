"""From what users bring (frames, dates, labels, loaders) to tensors."""
