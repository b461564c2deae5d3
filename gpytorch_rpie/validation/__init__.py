"""The third seam: which rows predict which. Also the ranks and the quantiles of the residuals."""
