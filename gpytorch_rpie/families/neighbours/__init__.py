"""Exact GPs and VNNGPs that predict from each point's nearest rows: search, algebra, training and family."""
