"""A calibrated predictor as a BoTorch model."""

from inspect import signature
from typing import Any, NoReturn

import torch
from torch import Tensor

from .errors import UnsupportedModelError, needs_extra
from .families.base import Points
from .prediction.calibrated import CalibratedGP
from .prediction.draws import Copula, Sets, sources_of
from .prediction.mean_response import gaussian_mean_response
from .prediction.points import read_points, read_typical_points

with needs_extra("botorch"):
    from botorch.acquisition.objective import PosteriorTransform
    from botorch.models.model import Model
    from botorch.posteriors import Posterior

    from .adapter.botorch.posterior import MappedPosterior, gaussian_posterior, refuse_paths, refuse_update

__all__ = ["CalibratedModel"]


class CalibratedModel(Model):
    """A calibrated predictor, for BoTorch's acquisition functions and `optimize_acqf`.

    Its posterior of the mean response is Gaussian. The mean is the model's own, from a refit if gross errors
    were set aside, and the variance is the model's at the calibrated scale. So it can be centred otherwise
    than `latent=True` is. With `observation_noise=True` it is the calibrated distribution, which is not
    Gaussian. Fantasies and sample paths raise `UnsupportedModelError`.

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
                units of y squared, and not in BoTorch's transformed units. They replace a learned
                noise. Without them, a model that was given its noise takes the mean of it.
            posterior_transform: A transform of the posterior. It acts on each draw of an observation.

        Returns:
            A posterior whose draws are (*batch, q, t). It has a `mean` and a `variance`.
        """
        if not isinstance(X, Tensor):
            raise TypeError(f"X must be a tensor, got {type(X).__name__}. Convert it with torch.as_tensor.")
        if not X.numel():
            raise ValueError(f"X must hold at least one point, got the shape {tuple(X.shape)}.")
        X, family = X[None] if X.ndim == 1 else X, self.calibrated._family
        points, shape = read_typical_points(family, X, "X")
        drawn = torch.Size([*X.shape[:-1], len(points) * shape.numel() // X.shape[:-1].numel()])
        noise = observation_noise.expand(drawn) if isinstance(observation_noise, Tensor) else None
        if noise is not None and all(output.known_noise is not None for output in family.outputs):
            points = read_points(family, X, noise.reshape(*shape, -1), "X", "A tensor as observation_noise")[
                0
            ]
        elif noise is not None or not observation_noise:
            gaussian = gaussian_posterior(*self._mean_response(points, drawn), noise, output_indices)
            return gaussian if posterior_transform is None else _apply(posterior_transform, gaussian, X)
        posterior = self._observations(points, drawn)
        if output_indices is not None:
            posterior = posterior.select(list(output_indices))
        if posterior_transform is not None:
            posterior = posterior.transformed(lambda draws: _apply(posterior_transform.evaluate, draws, X))
        return posterior

    def condition_on_observations(self, *arguments: object, **options: object) -> NoReturn:
        """Refused, as is every look-ahead acquisition function."""
        refuse_update("Conditioning on fantasies")

    fantasize = condition_on_observations

    def _mean_response(self, points: list[Points], drawn: torch.Size) -> tuple[Tensor, Tensor]:
        """The mean (*batch, q, t), and a lower root (*batch, qt, qt) of the covariance."""
        outputs, bands, like = (
            self.calibrated._family.outputs,
            self.calibrated._result.bands,
            self.calibrated._like,
        )
        each = [gaussian_mean_response(*parts) for parts in zip(bands, outputs, points, strict=True)]
        (mean, sd), values = torch.stack(each, -1), drawn[-2:].numel()
        root = Copula(sources_of(outputs, bands, points), values // len(points), latent=True).root()
        root = sd.reshape(-1, values, 1) * root
        return mean.reshape(drawn).to(like), root.reshape(*drawn[:-2], values, values).to(like)

    def _observations(self, points: list[Points], drawn: torch.Size) -> MappedPosterior:
        family, result, like = self.calibrated._family, self.calibrated._result, self.calibrated._like
        sets = Sets(family.outputs, result, points, drawn[-2:].numel() // len(points))

        def shown(values: Tensor) -> Tensor:
            """From (B, bq, S) to (S, *batch, q, t)."""
            return values.permute(2, 1, 0).reshape(-1, *drawn).to(like)

        def draw(normal: Tensor) -> Tensor:
            by_output = normal.reshape(len(normal), -1, len(points)).permute(2, 1, 0)
            return shown(sets.draw(by_output.to(family.device).double()))

        def moments() -> tuple[Tensor, Tensor]:
            mean, sd = shown(sets.moments())
            return mean, sd.square()

        return MappedPosterior(drawn, like, draw, moments)


refuse_paths(CalibratedModel)


def _apply(transform: Any, value: Any, X: Tensor) -> Any:
    """Call a posterior transform or its `evaluate`. Earlier versions of BoTorch give those no inputs."""
    takes_inputs = "X" in signature(getattr(transform, "forward", transform)).parameters
    return transform(value, X=X) if takes_inputs else transform(value)
