"""The family of variational GPs with one output, and of SGPR and SKI: rows are left out in O(r²) each."""

from functools import cached_property, partial
from typing import NamedTuple

import torch
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from ... import thresholds
from ...adapter.botorch.outcome import Units
from ...adapter.copying.wrappers import require_likelihood
from ...adapter.exact.freezing import trying
from ...adapter.exact.snapshot import module_state, restore_checked
from ...adapter.exact.trend import TrendSpec
from ...adapter.layout import Layout
from ...adapter.requirements import known_noise, result_like
from ...data.loaders import each_row_once
from ...errors import FactorisationError
from ...estimation.correction import Correction
from ...files.format import State
from ...kriging.factor import within_sets
from ...kriging.left_out import Groups, Residuals, invert, left_out_predictions, left_out_twice, times
from ...runtime.memory import chunk_size
from ...runtime.tensors import algebra_device, median, own_autograd, to_double
from ...runtime.workers import Workers
from ..base import Correctable, Covariances, Family, Joint, Points, Prediction, Request, Resampleable
from .features import FeatureMap, Features, OutputFeatures, Weights
from .low_rank import feature_map
from .rows import (
    cautions_on,
    copy_without_rows,
    notes_on,
    refuse_trend,
    require_data,
    stored_rows,
    sum_rows,
    units_of,
)
from .streaming import DataRows, Summed


class LeftOutRows(NamedTuple):
    """The `residuals` (n,), the blocks (K̄_GG)⁻¹ as `covariances`, and each row's `precision`, 1 / noise."""

    residuals: Residuals
    covariances: list[Tensor]
    precision: Tensor


def optimal_weights(total: Tensor) -> Weights:
    """The posterior of the weights, from ΦᵀΦ/σ² (r, r) with yᵀΦ/σ² as a last row."""
    L, info = torch.linalg.cholesky_ex(total[:-1] + torch.diag(torch.ones_like(total[-1])))
    if info:
        raise FactorisationError("The model's features are not finite on its rows. Check its parameters.")
    return Weights(torch.cholesky_solve(total[-1:].T, L)[:, 0], torch.cholesky_inverse(L))


def covariance_in_sets(features: Features, weights: Weights, size: int) -> Tensor:
    """The latent covariance (..., b, q, q) within sets of q = `size` points, from their whole `features`."""
    phi = features.phi.unflatten(-2, (-1, size))
    return within_sets(features.rest, size) + (features.phi @ weights.covariance).view_as(phi) @ phi.mT


class SparseOutput(Correctable, Resampleable):
    """A `sample` of the rows of a model with the `optimal` weights A⁻¹Φᵀy/σ², where A = I + ΦᵀΦ/σ².

    A row has the leverage h = φᵀA⁻¹φ/σ². Left out, its error is (y − μ)/(1 − h), and its variance grows by
    σ²h²/(1 − h). A group has the same with matrices. That is exact for the optimal weights. A variational
    GP predicts with the weights that it was trained to, and borrows these leverages.
    """

    def __init__(
        self, features: OutputFeatures, optimal: Weights, sample: DataRows, units: Units, noise_is_known: bool
    ) -> None:
        super().__init__(sample.x.double(), sample.y, Groups(sample.labels), units)
        self._map, self._optimal, self._sample = features, optimal, sample
        self._weights = features.trained or optimal
        self.known_noise = sample.noise if noise_is_known else None
        self._anchors: tuple[Tensor, Tensor] | None = None
        self.chunk_size = chunk_size(features.rank)

    @cached_property
    def _left_out(self) -> LeftOutRows:
        return self._by_leverages()

    def _by_leverages(self) -> LeftOutRows:
        def bucket(groups: Tensor) -> list[Tensor]:
            step = max(1, self.chunk_size // groups.shape[1])
            return [torch.cat(parts) for parts in zip(*map(self._leave_out, groups.split(step)), strict=True)]

        with own_autograd():
            errors, variances, covariances, precisions = zip(*map(bucket, self.groups.buckets), strict=True)
        join = self.groups.join
        return LeftOutRows(
            Residuals(join(errors), join(variances).sqrt()), list(covariances), join(precisions)
        )

    def _leave_out(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For groups (g, s): the errors, the variances, the blocks (K̄_GG)⁻¹, and 1 / noise."""
        sample = self._sample.take(rows.flatten())
        features = self._map(sample.x)
        mean, latent = self._moments(features)
        noise = (self._map.noise + sample.noise + features.rest * self._map.rest_is_noise).view_as(rows)
        phi = features.phi.view(*rows.shape, -1)
        explained = (features.phi @ self._optimal.covariance).view_as(phi) @ phi.mT
        C = invert(torch.diag_embed(1 / noise) - explained / noise[..., None] / noise[:, None])
        growth = (C - explained).diagonal(dim1=1, dim2=2) - noise
        variance = (latent + self._map.noise + sample.noise).view_as(rows) + growth.clamp_min(0)
        return times(C, (sample.y - mean).view_as(rows) / noise), variance, C, 1 / noise

    def _moments(self, features: Features) -> tuple[Tensor, Tensor]:
        phi, (mean, covariance) = features.phi, self._weights
        return features.mean + phi @ mean, (features.rest + (phi @ covariance * phi).sum(1)).clamp_min(1e-300)

    def _phi(self, rows: Tensor | slice = slice(None)) -> Tensor:
        with own_autograd():
            return torch.cat([self._map(x).phi for x in self._sample.x[rows].split(self.chunk_size)])

    def _anchor_features(self, anchors: Tensor) -> Tensor:
        known = self._anchors
        if known is None or known[0] is not anchors:
            known = self._anchors = anchors, self._phi(anchors)
        return known[1]

    def left_out(self) -> Residuals:
        return self._left_out.residuals

    def corrected(self, seed: int, workers: Workers, thorough: bool = True) -> Correction:
        """The predictive likelihood fits the variance to the rows too, with about as many free parameters.

        That shrinks z² by 1 − h̄ once more, for the mean leverage h̄, so the errors are scaled back. With
        few rows an inducing point the variance bends to single rows, and a local width would learn that.
        """
        (error, sd), covariances, precision = self._left_out
        latent_share = median(1 - self.noise() / sd.square()).item()
        low, high = thresholds.LATENT_SHARE, thresholds.FITTED_SHARE
        weight = min(max((latent_share - low) / (high - low), 0), 1)
        if self._map.trained is None or not weight:
            return Correction(self.left_out(), None, "No correction: a sparse model is not refitted.", None)
        inflation = precision * self.groups.join([C.diagonal(dim1=1, dim2=2) for C in covariances])
        leverage = (1 - 1 / inflation).mean().item()
        is_crowded = weight * leverage > thresholds.CROWDED_LEVERAGE
        caution = (
            "The model's variance was fitted to few rows an inducing point, so the bounds may be too narrow "
            "on new data. Use fewer inducing points, or pass holdout=(x, y)."
        )
        return Correction(
            Residuals(error / max(1 - leverage, 0.5) ** (weight / 2), sd),
            "leverage",
            "Residuals are corrected for a variance that was fitted to the rows.",
            caution if is_crowded else None,
            holds_locally=not is_crowded,
        )

    def left_out_twice(self, anchors: Tensor) -> Residuals | None:
        if self.n > thresholds.INDEPENDENT_ROWS or len(anchors) < self.n:
            return None
        (error, sd), covariances, precision = self._left_out
        scaled, blocks = self._phi() * precision[:, None], [invert(C) for C in covariances]
        columns = torch.diag(precision) - scaled @ self._optimal.covariance @ scaled.T
        alpha = self.groups.join(
            [times(block, error[rows]) for block, rows in zip(blocks, self.groups.buckets, strict=True)]
        )
        twice = left_out_twice(columns, blocks, alpha, self.groups, anchors)
        once = self.groups.join([C.diagonal(dim1=1, dim2=2) for C in covariances])
        return Residuals(twice.error, (twice.sd.square() - once + sd.square()).sqrt())

    def noise(self) -> Tensor:
        return self._map.noise + self._sample.noise

    def covariances(self, anchors: Tensor) -> Covariances:
        phi = self._phi()
        return Covariances(phi @ self._anchor_features(anchors).T, phi.square().sum(1))

    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        features, covariances = self._map(points.inputs[0]), None
        if anchors is not None:
            covariances = Covariances(
                features.phi @ self._anchor_features(anchors).T, features.phi.square().sum(1)
            )
        return Prediction(*self._moments(features), self._map.noise + points.noise, covariances)

    def joint(self, points: Points, size: int) -> Joint:
        latent = covariance_in_sets(self._map(points.inputs[0], whole=True), self._weights, size)
        return Joint(latent, self._map.noise.expand(len(points.noise), 1, 1))

    @cached_property
    def _influence(self) -> Tensor:
        """(r, n): times φ(x), the kriging weights of the rows."""
        with own_autograd():
            return self._optimal.covariance @ (self._phi() * self._left_out.precision[:, None]).T

    def left_out_models(self, points: Points) -> tuple[Prediction, Tensor, Tensor]:
        whole, weights = self.predict(points), self._map(points.inputs[0]).phi @ self._influence
        left_out = (self.groups, self._left_out.covariances, self.left_out().error)
        return whole, *left_out_predictions(whole.mean, whole.latent + whole.noise, weights, *left_out)


class Sparse(Family, kind="sparse"):
    """`summed.total` (r + 1, r) holds ΦᵀΦ/σ², and below it yᵀΦ/σ². The mean is the model's own."""

    def __init__(self, features: FeatureMap, summed: Summed) -> None:
        self._map, self._summed, (units,) = features, summed, units_of(features)
        noise_is_known = known_noise(features.pair) is not None
        output = SparseOutput(features, optimal_weights(summed.total), summed.sample, units, noise_is_known)
        output.knows_positions = summed.has_positions
        super().__init__(features.pair, Layout((summed.sample.x,), torch.Size()), [output])
        self.notes = notes_on(summed, features.trained is not None)
        self.cautions = cautions_on(features, summed.size)

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        pair, device = require_likelihood(model), algebra_device(result_like(model).device)
        data, noise, inputs = each_row_once(request.data), None, None
        if isinstance(pair.model, ExactGP):
            if data is not None:
                raise ValueError(
                    "data= is for a variational GP. This model holds its own data, so leave it out."
                )
            x, y, noise = stored_rows(pair.model, request.allow_missing)
            data, inputs = (x, y), to_double(x, device)
        with trying(pair.model, device):
            features = feature_map(copy_without_rows(pair, device), inputs)
        refuse_trend(request)
        if inputs is None:
            require_data(pair.model, request)
        total = features.noise.new_zeros(features.rank + 1, features.rank)
        summed = sum_rows(pair.model, features, data, request, partial(_add, features), total, noise)
        return cls(features, summed)

    def state(self) -> State:
        model = module_state(self._map.pair, _fingerprint(self._summed.sample, self._map))
        return {"model": model, **self._summed.state()}

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        pair, summed = copy_without_rows(require_likelihood(model), device), Summed.restore(state)
        build = partial(feature_map, inputs=summed.sample.x, all_rows=False)
        return cls(
            restore_checked(state["model"], pair, device, build, partial(_fingerprint, summed.sample)), summed
        )


def _add(features: FeatureMap, total: Tensor, rows: DataRows) -> None:
    phi, mean, rest = features(rows.x)
    root = (features.noise + rows.noise + rest * features.rest_is_noise).rsqrt()
    phi.mul_(root[:, None])
    total[:-1].addmm_(phi.T, phi)
    total[-1].addmv_(phi.T, (rows.y - mean) * root)


def _fingerprint(sample: DataRows, features: FeatureMap) -> list[Tensor]:
    """The features themselves, because the saved sums are in their basis."""
    phi, mean, rest = features(sample.x[:4])
    (units,) = units_of(features)
    return [phi, mean, rest + phi.square().sum(1) + features.noise, units.to_user(sample.y[:4])]
