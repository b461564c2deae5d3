"""Exact predictions for our own model at any size, without changing a setting of the whole process."""

from functools import cached_property
from typing import Any

import torch
from gpytorch import settings
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import to_dense
from linear_operator.operators import MatmulLinearOperator, ZeroLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor


class CholeskyStrategy(DefaultPredictionStrategy):
    """GPyTorch's own turns to iterative solvers above 800 points, whose tolerances ignore units."""

    @cached_property
    def _root(self) -> Tensor:
        root = psd_safe_cholesky(self.lik_train_train_covar.to_dense())
        return root.detach() if settings.detach_test_caches.on() else root

    @property
    def mean_cache(self) -> Tensor:
        centred = self.train_labels - self.train_prior_dist.mean
        centred = centred.detach() if settings.detach_test_caches.on() else centred
        return torch.cholesky_solve(centred[..., None], self._root)[..., 0]

    def exact_predictive_covar(self, test_test_covar: Any, test_train_covar: Any) -> Any:
        if settings.skip_posterior_variances.on():
            return ZeroLinearOperator(*test_test_covar.size())
        white = torch.linalg.solve_triangular(self._root, to_dense(test_train_covar).mT, upper=False)
        return MatmulLinearOperator(white.mT, -white) + test_test_covar
