"""A calibrated predictor as a BoTorch model."""

from inspect import signature
from typing import NoReturn

import torch
from torch import Tensor

from .errors import UnsupportedModelError, needs_extra
from .prediction.calibrated import CalibratedGP
from .prediction.points import read_points, read_typical_points
from .prediction.support import clamp

with needs_extra("botorch"):
    from botorch.acquisition.objective import PosteriorTransform
    from botorch.models.model import Model
    from botorch.posteriors import Posterior

    from .adapter.botorch.posterior import MappedPosterior, refuse_gaussian, refuse_paths

__all__ = ["CalibratedModel"]


class CalibratedModel(Model):
    """The calibrated distribution, for BoTorch's Monte Carlo acquisition functions and `optimize_acqf`.

    A draw of an observation is that of `CalibratedGP.sample`. A draw f of the latent function goes through
    the same quantile function, at the score (f − mean) / sd, with the sd of an observation. Only the
    observation is calibrated. What needs a Gaussian posterior or fantasies raises `UnsupportedModelError`.

    Args:
        calibrated: The result of `calibrate`, by a method that has every level.

    Examples:
        >>> import torch
        >>> import gpytorch_rpie as rpie
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> x, y = rpie.testfunctions.sample_wing_weight(60)
        >>> model = CalibratedModel(rpie.calibrate(rpie.KrigingGP(x, y), method="scale"))
        >>> qLogExpectedImprovement(model, best_f=y.max())(x.view(20, 3, 10)).shape
        torch.Size([20])

    References:
        Balandat and others (2020), BoTorch, Advances in Neural Information Processing Systems 33.
    """

    def __init__(self, calibrated: CalibratedGP) -> None:
        if not isinstance(calibrated, CalibratedGP):
            raise TypeError(
                f"CalibratedModel takes the result of calibrate(), got {type(calibrated).__name__}. "
                "Pass calibrate(model)."
            )
        calibrated._require_every_level("CalibratedModel")
        if calibrated._family.layout.leading:
            raise UnsupportedModelError(
                "CalibratedModel takes one model, with any number of outputs, but this is a batch of shape "
                f"{tuple(calibrated._family.layout.leading)}. Calibrate each model of the batch by itself."
            )
        super().__init__()
        self.calibrated = calibrated

    @property
    def num_outputs(self) -> int:
        """The number of outputs, or of the tasks that a `MultiTaskGP` shows where X has no task column."""
        layout = self.calibrated._family.layout
        return len(layout.tasks.shown) if layout.tasks and layout.tasks.shown else layout.columns

    @property
    def batch_shape(self) -> torch.Size:
        """Empty: it is one model."""
        return torch.Size()

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The rows that calibrated it, around which `optimize_acqf` can look for starting points."""
        return (self.calibrated._family.outputs[0].features.to(self.calibrated._like),)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint distribution in each set of q points, differentiable in `X`.

        Args:
            X: (*batch, q, d).
            output_indices: The outputs to keep.
            observation_noise: Whether to draw observations, or their noise variances (*batch, q, t) in the
                units of y squared, and not in BoTorch's transformed ones. They take the place of a learned
                noise. Without them, a model that was given its noise takes the mean of it.
            posterior_transform: Its `evaluate` is applied to each draw.

        Returns:
            A posterior whose draws are (*batch, q, t). It has a `mean` and a `variance`.
        """
        if not isinstance(X, Tensor):
            raise TypeError(f"X must be a tensor, got {type(X).__name__}. Convert it with torch.as_tensor.")
        if not X.numel():
            raise ValueError(f"X must hold at least one point, got the shape {tuple(X.shape)}.")
        posterior = self._posterior(X[None] if X.ndim == 1 else X, observation_noise)
        if output_indices is not None:
            posterior = posterior.select(list(output_indices))
        if posterior_transform is not None:
            posterior = posterior.transformed(lambda draws: _evaluate(posterior_transform, draws, X))
        return posterior

    def condition_on_observations(self, *arguments: object, **options: object) -> NoReturn:
        """Refused, as is every look-ahead acquisition function."""
        refuse_gaussian("Conditioning on fantasies")

    fantasize = condition_on_observations

    def _posterior(self, X: Tensor, observation_noise: bool | Tensor) -> MappedPosterior:
        calibrated, family = self.calibrated, self.calibrated._family
        points, shape = read_typical_points(family, X, "X")
        t = len(points) * shape.numel() // X.shape[:-1].numel()
        drawn = torch.Size([*X.shape[:-1], t])
        if isinstance(observation_noise, Tensor):
            if any(output.known_noise is None for output in family.outputs):
                return self._with_noise(self._posterior(X, False), observation_noise.expand(drawn))
            noise = observation_noise.expand(drawn).reshape(*shape, -1)
            points = read_points(family, X, noise, "X", "A tensor as observation_noise")[0]
        size = X.shape[-2] * t // len(points)
        sets = calibrated._sets(
            points, size, latent=not (isinstance(observation_noise, Tensor) or observation_noise)
        )

        def shown(values: Tensor) -> Tensor:
            """From (B, bq, S) to (S, *batch, q, t)."""
            return values.permute(2, 1, 0).reshape(-1, *drawn).to(calibrated._like)

        def draw(normal: Tensor) -> Tensor:
            by_output = normal.reshape(len(normal), -1, len(points)).permute(2, 1, 0)
            return shown(sets.draw(by_output.to(family.device).double()))

        def moments() -> tuple[Tensor, Tensor]:
            mean, variance = shown(torch.stack(sets.moments(), -1))
            return mean, variance

        return MappedPosterior(drawn, calibrated._like, draw, moments)

    def _with_noise(self, latent: MappedPosterior, noise: Tensor) -> MappedPosterior:
        """The `latent` draws plus independent Gaussian errors, whose variances are `noise` (*batch, q, t)."""
        like, support, t = self.calibrated._like, self.calibrated._result.support, noise.shape[-1]
        if not (noise.isfinite() & (noise >= 0)).all():
            raise ValueError(
                f"observation_noise must hold finite variances of 0 or more, got {noise.min().item():g} to "
                f"{noise.max().item():g}. For the model's own noise, pass True."
            )
        noise = noise.to(like)

        def draw(normal: Tensor) -> Tensor:
            return clamp(latent._draw(normal[..., :t]) + noise.sqrt() * normal[..., t:], support)

        def moments() -> tuple[Tensor, Tensor]:
            mean, variance = latent._moments()
            return mean, variance + noise

        shape = torch.Size([*noise.shape[:-1], 2 * t])
        return MappedPosterior(shape, like, draw, moments if support == [None, None] else None)


refuse_paths(CalibratedModel)


def _evaluate(transform: PosteriorTransform, draws: Tensor, X: Tensor) -> Tensor:
    """Earlier versions of BoTorch give a transform no inputs."""
    takes_inputs = "X" in signature(transform.evaluate).parameters
    return transform.evaluate(draws, X=X) if takes_inputs else transform.evaluate(draws)
