"""Any other GPyTorch regression model. Nothing can be left out of it, so its rows are a holdout."""

from functools import cached_property
from typing import Any

import torch
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from ..adapter.batch_dependence import require_pointwise
from ..adapter.botorch.held_data import raw_train_inputs
from ..adapter.botorch.outcome import Units, read_units
from ..adapter.copying.private_copy import copy_model
from ..adapter.copying.wrappers import WithLikelihood, paired, require_likelihood
from ..adapter.exact.checks import NOT_POINTWISE
from ..adapter.exact.freezing import trying
from ..adapter.exact.snapshot import module_state, restore_checked
from ..adapter.exact.trend import TrendSpec
from ..adapter.layout import Inputs, Layout, declared_task_column, take_rows
from ..adapter.predictive import Predictive, is_regression
from ..adapter.requirements import (
    has_array_of_outputs,
    known_noise,
    refuse,
    result_like,
)
from ..files.format import State
from ..kriging.factor import Covariances, within_sets
from ..kriging.left_out import Residuals
from ..runtime.arguments import as_tensor, require_finite
from ..runtime.memory import MODEL_ROWS
from ..runtime.tensors import algebra_device, own_autograd, to_double
from .base import Family, Joint, Output, Points, Prediction, Request

# The share by which two calls to an iterative solver may differ.
_SLACK = 0.02


class HeldOutOutput(Output):
    """Output number `column` of `predictive`, on the holdout's `inputs` and `targets` (m,)."""

    knows_positions = False
    obstacle_to_export = "its bounds come from the model's own prediction, which branches on values"

    def __init__(
        self, predictive: Predictive, column: int, inputs: Inputs, targets: Tensor, units: Units
    ) -> None:
        super().__init__(self.features_of(inputs), units.to_model(targets), units=units)
        self._predictive, self._column, self._inputs = predictive, column, inputs
        self.known_noise = None if predictive.in_user_units else known_noise(predictive.pair)
        if _has_all_columns(predictive.pair.model, inputs):
            self.task_column = declared_task_column(predictive.pair.model, self.features.shape[1])
        self.chunk_size = MODEL_ROWS  # the model may build the whole covariance of a chunk

    @cached_property
    def _at_rows(self) -> Prediction:
        noise = torch.zeros_like(self.targets) + (0 if self.known_noise is None else self.known_noise.mean())
        points = Points(self._inputs, self.features, noise)
        with own_autograd():
            parts = [self.predict(points.take(rows))[:3] for rows in self.chunks(points)]
        mean, latent, noise = map(torch.cat, zip(*parts, strict=True))
        return Prediction(mean, latent, noise)

    def obstacle(self, ability: type[Output]) -> str | None:
        return (
            super().obstacle(ability)
            and "no row can be left out of it, so its bounds rest on the holdout alone"
        )

    def left_out(self) -> Residuals:
        return Residuals(self.targets - self._at_rows.mean, self._at_rows.sd)

    def noise(self) -> Tensor:
        return self._at_rows.noise

    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        mean, latent, noise = (part[:, self._column] for part in self._predictive(points.inputs))
        covariances = None if anchors is None else self._by_mean(mean, anchors)
        return Prediction(mean, latent, noise + points.noise, covariances)

    def covariances(self, anchors: Tensor) -> Covariances:
        return self._by_mean(self._at_rows.mean, anchors)

    def _by_mean(self, mean: Tensor, anchors: Tensor) -> Covariances:
        """The model's kernel is not known, so a local width takes points with like `mean`s (m,) as alike."""
        at_anchors = self._at_rows.mean[anchors]
        centre, spread = at_anchors.mean(), at_anchors.std().clamp_min(1e-100)
        mean, at_anchors = (mean - centre) / spread, (at_anchors - centre) / spread
        return Covariances(mean.outer(at_anchors), mean.square())

    def joint(self, points: Points, size: int) -> Joint:
        latent, noise = self._predictive.joint(points.inputs)
        return Joint(within_sets(latent, size * self.joint_outputs), noise)


def _has_all_columns(model: Module, inputs: Inputs) -> bool:
    """Whether `inputs` are as wide as an exact GP's training inputs, and so hold any task column."""
    trained = raw_train_inputs(model) if isinstance(model, ExactGP) else ()
    return [x.shape[-1] for x in trained] == [x.shape[-1] for x in inputs]


class HeldOut(Family, kind="held out"):
    """The fallback for a model that its family refuses, where there is a holdout."""

    is_held_out = True

    def __init__(self, predictive: Predictive, inputs: Inputs, y: Tensor, seed: int) -> None:
        self._predictive, self._inputs, self._y, self._seed = predictive, inputs, y, seed
        t, model = predictive(take_rows(inputs, slice(2)))[0].shape[1], predictive.pair.model
        layout = Layout(inputs, torch.Size([t] if t > 1 else []), t)
        targets = layout.read_values(y, inputs[0].shape[:1], "The holdout's y")
        units = [Units()] * t if predictive.in_user_units else read_units(model, layout.batch_shape, t)
        outputs = [HeldOutOutput(predictive, j, inputs, targets[j], units[j]) for j in range(t)]
        for output in outputs:
            output.joint_outputs = t
        super().__init__(predictive.pair, layout, outputs)
        self.notes = [
            "No row is left out: the residuals are the holdout's, under the model's own distribution."
        ]

    @classmethod
    def can_read(cls, model: Module) -> bool:
        """Whether a holdout is a way forward for `model`."""
        return is_regression(paired(model)) and not has_array_of_outputs(model)

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        pair, device = require_likelihood(model), algebra_device(result_like(model).device)
        assert isinstance(request.holdout, (tuple, list))
        x, y = request.holdout[:2]
        several = isinstance(pair.model, ExactGP) and len(pair.model.train_inputs or ()) > 1
        parts = [
            to_double(as_tensor(part, "The holdout's x").detach(), device) for part in (x if several else [x])
        ]
        inputs = tuple(part[:, None] if part.ndim == 1 else part for part in parts)
        for part in inputs:
            require_finite(part, "The holdout's x", 0)
        with trying(pair.model, device):
            few = take_rows(inputs, slice(6))
            duplicate = copy_model(pair, device).eval()
            require_pointwise(duplicate.model, few)
            predictive = Predictive(duplicate, request.seed, few, request.mixture)
            together, alone = predictive(few), predictive(take_rows(few, slice(1, 3)))
            if not ((together[0][1:3] - alone[0]).abs() <= _SLACK * (alone[1] + alone[2]).sqrt()).all():
                refuse(pair.model, NOT_POINTWISE)
        return cls(
            predictive, inputs, as_tensor(y, "The holdout's y").detach().to(device).double(), request.seed
        )

    def state(self) -> State:
        pair = self._predictive.pair
        model = module_state(pair, list(self._predictive(take_rows(self._inputs, slice(4)))))
        model["draws"] = self._predictive.is_mixture
        data = rows_by_module(pair)
        return {"model": model, "data": data, "inputs": list(self._inputs), "y": self._y, "seed": self._seed}

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        pair, saved, inputs = require_likelihood(model), state["model"], tuple(state["inputs"])
        few = take_rows(inputs, slice(4))

        def build(module: WithLikelihood) -> Predictive:
            put_rows(module, state["data"])
            return Predictive(module, state["seed"], few, saved.get("draws", False))

        predictive = restore_checked(saved, pair, device, build, lambda built: list(built(few)), _SLACK)
        return cls(predictive, inputs, state["y"], state["seed"])


def rows_by_module(model: Any) -> dict[str, list[Any]]:
    """For the name of each exact GP inside `model`, its raw inputs and its targets."""
    return {
        name: [list(raw_train_inputs(part)), part.train_targets]
        for name, part in model.named_modules()
        if isinstance(part, ExactGP) and part.train_inputs is not None
    }


def put_rows(duplicate: Any, rows: dict[str, list[Any]]) -> None:
    """The inverse of `rows_by_module`, for a private copy."""
    for name, (inputs, targets) in rows.items():
        part = duplicate.get_submodule(name)
        part.train_inputs, part.train_targets = tuple(inputs), targets
