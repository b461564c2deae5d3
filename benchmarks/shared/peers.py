"""Other people's methods, each as a function from a split and coverages to intervals."""

import warnings

import numpy as np
import scipy.optimize
import scipy.special
import torch
from common import fitted, plain_moments
from mapie.conformity_scores import StdConformityScore
from mapie.regression import ConformalizedQuantileRegressor, CrossConformalRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.model_selection import LeaveOneOut

import gpytorch_rpie as rpie


def sklearn_twin(model):
    """scikit-learn's regressor with the kernel of a fitted Matérn 5/2 `KrigingGP`, and its constant mean."""
    kernel = model.covar_module
    lengthscales = (kernel.base_kernel.lengthscale[0] * model.input_scale).tolist()
    twin = kernel.outputscale.item() * Matern(lengthscales, nu=2.5) + WhiteKernel(
        model.likelihood.noise.item()
    )
    return GaussianProcessRegressor(twin, optimizer=None), model.mean_module(model.train_inputs[0])[0].item()


def mapie_jackknife(model, data, coverages, folds=None):
    """MAPIE's jackknife+, or CV+ on `folds`, with `StdConformityScore` and fixed hyper-parameters."""
    twin, mean = sklearn_twin(model)
    mapie = CrossConformalRegressor(
        twin, list(coverages), StdConformityScore(), method="plus", cv=folds or LeaveOneOut(), random_state=0
    )
    mapie.fit_conformalize(data.x.numpy(), data.y.numpy() - mean)
    bounds = torch.from_numpy(mapie.predict_interval(data.test_x.numpy())[1]) + mean
    return [bounds[:, :, i].T for i in range(len(coverages))]


def warped_gp(data, levels):
    """The plain quantiles (m, L) of a GP on Box-Cox-transformed targets, at the likeliest power.

    It gets the targets in their own units, which helps it: zero is then where the data say it is. Targets
    that are not all positive are shifted. The inverse is capped where a negative power gives it a pole.
    """
    y = data.y * data.scale + data.centre
    shift = 0.0 if y.min() > 0 else (0.1 * y.std() - y.min()).item()
    size = (y + shift).log().mean().exp()  # with this unit, the Jacobian is the same for every power
    ratio, fits = ((y + shift) / size).numpy(), {}

    def loss(power):
        model = rpie.KrigingGP(data.x, torch.from_numpy(scipy.special.boxcox(ratio, power)))
        fits[power] = rpie.fit(model).loss, model
        return fits[power][0]

    scipy.optimize.minimize_scalar(loss, bounds=(-1, 2), method="bounded", options={"xatol": 0.02})
    power = min(fits, key=lambda power: fits[power][0])
    mean, sd = plain_moments(fits[power][1], data.test_x)
    warped = mean[:, None] + torch.special.ndtri(mean.new_tensor(levels)) * sd[:, None]
    back = torch.from_numpy(scipy.special.inv_boxcox(warped.numpy(), power))
    back = back.nan_to_num(0 if power > 0 else 10 * ratio.max()).clamp_max(10 * ratio.max())
    return (back * size - shift - data.centre) / data.scale


def crepes_neighbours(model, data, coverages):
    """crepes on the GP's left-out errors, normalised by those of the 25 nearest neighbours."""
    with warnings.catch_warnings():  # importing crepes switches every warning on
        from crepes import ConformalRegressor
        from crepes.extras import DifficultyEstimator

    errors = (data.y - rpie.loo(model).mean).numpy()
    difficulty = DifficultyEstimator().fit(X=data.x.numpy(), residuals=errors, scaler=True)
    regressor = ConformalRegressor().fit(errors, sigmas=difficulty.apply(data.x.numpy()))
    mean, sigmas = plain_moments(model, data.test_x)[0].numpy(), difficulty.apply(data.test_x.numpy())
    return [torch.from_numpy(regressor.predict_int(mean, sigmas=sigmas, confidence=c)).T for c in coverages]


class Kriging(RegressorMixin, BaseEstimator):
    """The mean of a `KrigingGP`, for a peer that trains on a part of the rows."""

    def fit(self, x, y):
        self.model_ = fitted(x, y).eval()
        return self

    @torch.no_grad()
    def predict(self, x):
        return self.model_(x).mean.numpy()


def _split_conformal(mapie, data):
    """The 90% interval of a peer that trains on two thirds of the rows, and conformalises on the rest."""
    x, y, n = data.x.numpy(), data.y.numpy(), 2 * len(data.y) // 3
    mapie.fit(x[:n], y[:n]).conformalize(x[n:], y[n:])
    return torch.from_numpy(mapie.predict_interval(data.test_x.numpy())[1][:, :, 0]).T


def mapie_conditional(data):
    """The method of Gibbs, Cherian and Candès around our GP, for shifts that are linear in the inputs.

    It is randomised, since it covers too much otherwise. It needs cvxpy.
    """
    from mapie.conditional_conformal_prediction import ConditionalSplitConformalRegressor

    def basis(x):
        return np.column_stack([np.ones(len(x)), x])

    mapie = ConditionalSplitConformalRegressor(basis, Kriging(), 0.9, prefit=False, randomize=True)
    return _split_conformal(mapie, data)


def mapie_quantile_regression(data):
    """Conformalised quantile regression, with scikit-learn's boosted trees at their defaults."""
    trees = GradientBoostingRegressor(loss="quantile", random_state=0)
    return _split_conformal(ConformalizedQuantileRegressor(trees, 0.9), data)
