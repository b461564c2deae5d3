"""VNNGP: a variational GP that predicts from the nearest of its inducing points, the training inputs."""

import warnings
from types import SimpleNamespace
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ExactGP
from gpytorch.utils.nearest_neighbors import NNUtil
from gpytorch.variational import NNVariationalStrategy
from torch import Tensor

from ...kriging.neighbours import blocks_at_once
from ..copying.private_copy import copy_model
from ..copying.replicas import Replicas
from ..copying.wrappers import WithLikelihood
from ..requirements import refuse
from .variational import only_layer, require_trained, variational_layers


def has_nearest_inducing(model: Any) -> bool:
    """Whether `model` holds a VNNGP with one output."""
    strategies = (layer.variational_strategy for layer in variational_layers(model))
    return any(isinstance(strategy, NNVariationalStrategy) for strategy in strategies)


class PriorOnRows(ExactGP):
    """The exact GP on the rows `x` and `y` that has the prior of a variational `layer`."""

    def __init__(self, x: Tensor, y: Tensor, likelihood: Any, layer: Any) -> None:
        super().__init__(x, y, likelihood)
        self.layer = layer

    def forward(self, x: Tensor) -> Any:
        return self.layer.forward(x)


class NearestInducingModel:
    """Takes over `pair`, a result of `copy_model`.

    Attributes:
        count: The number of inducing points that a prediction uses.
        inducing_points: (M, d).
    """

    def __init__(self, pair: WithLikelihood) -> None:
        self.pair = pair.eval()
        if only_layer(pair.model) is not pair.model or not has_nearest_inducing(pair.model):
            refuse(pair.model, "leaving out needs the VNNGP itself, with no network or transform around it.")
        if not isinstance(pair.likelihood, GaussianLikelihood):
            name = type(pair.likelihood).__name__
            refuse(pair.model, f"leaving out needs a GaussianLikelihood, and it has a {name}.")
        self._strategy = strategy = pair.model.variational_strategy
        if strategy._batch_shape:
            refuse(pair.model, "it is a batch of variational GPs.")
        require_trained(strategy)
        self.count, self.inducing_points = int(strategy.k), strategy.inducing_points
        # The model's own index is of the points that it was built with, and a loaded state has others.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImportWarning)  # that it falls back from faiss to scikit-learn
            self._index = NNUtil(self.count, strategy.D)
        self._index.set_nn_idx(self.inducing_points.cpu().float().contiguous())
        self._replicas = Replicas(pair)

    def mean(self, x: Tensor) -> Tensor:
        """The model's own prediction (m,) at `x` (m, d); differentiable, with the neighbours held."""
        replica = self._replicas.make()
        vars(replica[self._strategy])["nn_util"] = SimpleNamespace(find_nn_idx=self._nearest)
        for module in replica.root.modules():
            module._parameters = {
                name: p if p is None else p.detach() for name, p in module._parameters.items()
            }
        parts = x.split(blocks_at_once(self.count + 1)) if len(x) else ()
        return torch.cat([x[:0, 0], *(replica.root.model(part).mean for part in parts)])

    def _nearest(self, x: Tensor) -> Tensor:
        return self._index.find_nn_idx(x.detach().cpu().contiguous()).to(x.device)  # type: ignore[no-any-return]

    def require_plain_call(self, x: Tensor) -> None:
        """Refuse the model if its call does more than pass `x` to the strategy. Its prior would miss that."""
        replica, seen = self._replicas.make(), []
        answer = MultivariateNormal(x[:, 0], torch.diag(torch.ones_like(x[:, 0])))

        def strategy(x: Tensor, **_: object) -> MultivariateNormal:
            seen.append(x)
            return answer

        vars(replica.root.model)["variational_strategy"] = strategy
        if replica.root.model(x) is not answer or len(seen) != 1 or not seen[0].equal(x):
            refuse(self.pair.model, "its call changes the inputs or the result. Move that into its forward.")

    def prior_on(self, x: Tensor, y: Tensor) -> PriorOnRows:
        """A new exact GP on these rows, with the model's mean, kernel and noise."""
        replica = self._replicas.make()
        del replica.root.model._modules["variational_strategy"]
        pair = copy_model(replica.root, x.device)
        return PriorOnRows(x, y, pair.likelihood, pair.model)
