"""VNNGP, whose inducing values have each seen their own row, so that its own residuals mean nothing.

The bounds come from kriging on each point's nearest rows, with the model's mean, kernel and noise.
"""

import torch
from torch import Tensor
from torch.nn import Module

from .. import thresholds
from ..adapter.copying.private_copy import copy_model
from ..adapter.copying.wrappers import require_likelihood
from ..adapter.exact.freezing import trying
from ..adapter.exact.snapshot import matching, module_state, require_same, restore_module
from ..adapter.exact.trend import TrendSpec
from ..adapter.requirements import result_like
from ..adapter.sparse.nearest_inducing import NearestInducingModel, has_nearest_inducing
from ..data.batches import is_pair, read_batches
from ..data.loaders import each_row_once
from ..files.records import State
from ..runtime.chunks import MODEL_ROWS
from ..runtime.tensors import algebra_device, private_random_state, to_double
from ..runtime.workers import Workers
from .base import Family, Points, Request
from .model_list import members_of
from .neighbour_output import NeighbourOutput
from .neighbours import Neighbours
from .sparse_rows import require_data

# The rows at which the model's prediction is compared with that of the neighbours.
_COMPARED = 256


class NearestInducingOutput(NeighbourOutput):
    """The output of the `neighbours`, but with the point prediction of the user's `model`."""

    def __init__(
        self, neighbours: NeighbourOutput, model: NearestInducingModel, workers: Workers | None
    ) -> None:
        super().__init__(neighbours.system, neighbours.groups, workers)
        self._model, self.most_jitter = model, neighbours.most_jitter

    def mean(self, points: Points) -> Tensor:
        return self._model.mean(points.inputs[0])

    def disagreement(self) -> float:
        """The median distance between the two predictions, in standard deviations of an observation."""
        points = self.points_at(torch.arange(0, self.n, -(-self.n // _COMPARED), device=self.device))
        prediction = self.predict(points)
        distances = ((self.mean(points) - prediction.mean) / prediction.sd).abs()
        return distances.sort().values[len(distances) // 2].item()


class NearestInducing(Family, kind="nearest inducing"):
    """The user's `model`, and the family of its prior on the training rows."""

    def __init__(self, model: NearestInducingModel, rows: Neighbours, workers: Workers | None = None) -> None:
        self._model, self._rows, self.trend = model, rows, rows.trend
        self.output = rows.output = NearestInducingOutput(rows.output, model, workers)
        super().__init__(model.pair, rows.layout, [self.output])
        self.notes = [f"The bounds come from kriging on the {self.output.system.count:,} nearest rows."]

    @classmethod
    def accepts(cls, model: Module, request: Request) -> bool:
        is_for_others = request.mixture or request.num_neighbors is not None or members_of(model) is not None
        return has_nearest_inducing(model) and not is_for_others

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        pair, device = require_likelihood(model), algebra_device(result_like(model).device)
        with trying(pair.model, device):
            private = NearestInducingModel(copy_model(pair, device))
            private.require_plain_call(private.inducing_points[:3])
        require_data(pair.model, request)
        x, y = _all_rows(request, private.inducing_points)
        count = max(private.count, thresholds.VNNGP_NEIGHBOURS)
        rows = Neighbours.read(
            private.prior_on(x, y), request._replace(data=None, num_neighbors=count, dense=False)
        )
        assert isinstance(rows, Neighbours)
        family = cls(private, rows, request.workers)
        family.output.knows_positions = is_pair(request.data) and (
            not request.workers or request.workers.size == 1
        )
        family.cautions = _cautions(family.output)
        return family

    def state(self) -> State:
        model = module_state(self._model.pair) | {"fingerprint": _fingerprint(self._model)}
        return {"model": model, "rows": self._rows.state()}

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        pair, saved, rows = require_likelihood(model), state["model"], state["rows"]
        module = restore_module(saved, pair, device)
        with matching(saved, pair.model):
            private = NearestInducingModel(module)
            ours = _fingerprint(private)
        require_same(saved, pair.model, ours)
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


def _cautions(output: NearestInducingOutput) -> list[str]:
    cautions, distance = [], output.disagreement()
    if distance > 1:
        cautions.append(
            f"The model's predictions are typically {distance:.2g} standard deviations from those of the "
            "nearest rows, around which the bounds lie. Give data= in the units in which the model predicts. "
            "If it is, train the model for longer."
        )
    return cautions


def _fingerprint(model: NearestInducingModel) -> list[Tensor]:
    return [model.mean(model.inducing_points[:4])]
