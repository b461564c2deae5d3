"""VNNGP, whose inducing values have each seen their own row, so that its own residuals mean nothing.

The bounds come from kriging on each point's nearest rows, with the model's mean, kernel and noise.
"""

import warnings
from types import SimpleNamespace
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ExactGP
from gpytorch.utils.nearest_neighbors import NNUtil
from torch import Tensor
from torch.nn import Module

from ... import thresholds
from ...adapter.copying.private_copy import copy_model
from ...adapter.copying.replicas import Replicas
from ...adapter.copying.wrappers import WithLikelihood, require_likelihood
from ...adapter.exact.freezing import trying
from ...adapter.exact.snapshot import module_state, restore_checked
from ...adapter.exact.trend import TrendSpec
from ...adapter.requirements import has_nearest_inducing, refuse, result_like
from ...data.loaders import each_row_once, is_pair, read_batches
from ...files.format import State
from ...runtime.memory import MODEL_ROWS
from ...runtime.tensors import algebra_device, median, private_random_state, to_double
from ...runtime.workers import Workers
from ..base import Family, Points, Request
from ..sparse.rows import require_data
from ..sparse.variational import only_layer, require_trained
from .algebra import blocks_at_once
from .family import NeighbourOutput, Neighbours

# The rows at which the model's prediction is compared with that of the neighbours.
_COMPARED = 256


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


class NearestInducingOutput(NeighbourOutput):
    """The output of the `neighbours`, but with the point prediction of the user's `model`."""

    def __init__(
        self, neighbours: NeighbourOutput, model: NearestInducingModel, workers: Workers | None
    ) -> None:
        super().__init__(neighbours.system, neighbours.groups, workers)
        self._model, self.most_jitter = model, neighbours.most_jitter
        self.scheme = neighbours.scheme

    def mean(self, points: Points) -> Tensor:
        return self._model.mean(points.inputs[0])

    def disagreement(self) -> float:
        """The median distance between the two predictions, in standard deviations of an observation."""
        points = self.points_at(torch.arange(0, self.n, -(-self.n // _COMPARED), device=self.device))
        prediction = self.predict(points)
        distances = ((self.mean(points) - prediction.mean) / prediction.sd).abs()
        return median(distances).item()


class NearestInducing(Family, kind="nearest inducing"):
    """The user's `model`, and the family of its prior on the training rows."""

    def __init__(self, model: NearestInducingModel, rows: Neighbours, workers: Workers | None = None) -> None:
        self._model, self._rows, self.trend = model, rows, rows.trend
        self.output = rows.output = NearestInducingOutput(rows.output, model, workers)
        super().__init__(model.pair, rows.layout, [self.output])
        self.notes = [f"The bounds come from kriging on the {self.output.system.count:,} nearest rows."]

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        pair, device = require_likelihood(model), algebra_device(result_like(model).device)
        with trying(pair.model, device):
            private = NearestInducingModel(copy_model(pair, device))
            private.require_plain_call(private.inducing_points[:3])
        require_data(pair.model, request)
        x, y = _all_rows(request, private.inducing_points)
        count = max(private.count, thresholds.VNNGP_NEIGHBOURS)
        rows = Neighbours.read(private.prior_on(x, y), request._replace(data=None, num_neighbors=count))
        assert isinstance(rows, Neighbours)
        family = cls(private, rows, request.workers)
        is_alone = not request.workers or request.workers.size == 1
        family.output.knows_positions = is_pair(request.data) and is_alone
        if (distance := family.output.disagreement()) > 1:
            family.cautions = [
                f"The model's predictions are typically {distance:.2g} standard deviations from those of the "
                "nearest rows, around which the bounds lie. Give data= in the units in which the model "
                "predicts. If it is, train the model for longer."
            ]
        return family

    def state(self) -> State:
        return {
            "model": module_state(self._model.pair, _fingerprint(self._model)),
            "rows": self._rows.state(),
        }

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        pair, rows = require_likelihood(model), state["rows"]
        private = restore_checked(state["model"], pair, device, NearestInducingModel, _fingerprint)
        prior = private.prior_on(rows["model"]["inputs"][0].to(device), rows["model"]["targets"].to(device))
        neighbours = Neighbours.restore(rows, prior, trend, device)
        assert isinstance(neighbours, Neighbours)
        return cls(private, neighbours)

    def warn_about_data(self) -> None:
        self._rows.warn_about_data()

    def warn_about_model(self) -> None:
        self._rows.warn_about_model()


def _all_rows(request: Request, like: Tensor) -> tuple[Tensor, Tensor]:
    """The `data` of all ranks, with the columns and the device of the inducing points `like`."""
    with private_random_state(like.device, request.seed):
        batches = [(x.cpu(), y.cpu()) for x, y in read_batches(each_row_once(request.data), MODEL_ROWS)]
    if request.workers is not None:
        batches = [batch for shard in request.workers.everyones(batches) for batch in shard]
    if not batches:
        raise ValueError("data must hold some rows, got none. Pass the rows that the model was trained on.")
    x, y = map(torch.cat, zip(*batches, strict=True))
    if x.shape[1:] != like.shape[1:] or y.ndim != 1:
        raise ValueError(
            f"data must hold x (n, {like.shape[1]}) and y (n,), got {tuple(x.shape)} and {tuple(y.shape)}. "
            "Pass the rows that the model was trained on."
        )
    return to_double(x, like.device), y.to(like.device).double()


def _fingerprint(model: NearestInducingModel) -> list[Tensor]:
    return [model.mean(model.inducing_points[:4])]
