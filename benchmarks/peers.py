"""Other people's methods, each as a function from a split and coverages to intervals."""

import numpy as np
import torch
from mapie.conformity_scores import StdConformityScore
from mapie.regression import ConformalizedQuantileRegressor, CrossConformalRegressor
from sklearn.base import clone
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.model_selection import LeaveOneOut


def sklearn_twin(model):
    """scikit-learn's regressor with the kernel of a fitted Matérn 5/2 `KrigingGP`, and its constant mean."""
    kernel = model.covar_module
    lengthscales = (kernel.base_kernel.lengthscale[0] * model.input_scale).tolist()
    twin = kernel.outputscale.item() * Matern(lengthscales, nu=2.5) + WhiteKernel(
        model.likelihood.noise.item()
    )
    return GaussianProcessRegressor(twin, optimizer=None), model.mean_module(model.train_inputs[0])[0].item()


def mapie_jackknife(model, data, coverages):
    """MAPIE's jackknife+ with `StdConformityScore`: n refits with the hyper-parameters held fixed."""
    twin, mean = sklearn_twin(model)
    mapie = CrossConformalRegressor(
        twin, list(coverages), StdConformityScore(), method="plus", cv=LeaveOneOut()
    )
    mapie.fit_conformalize(data.x.numpy(), data.y.numpy() - mean)
    bounds = torch.from_numpy(mapie.predict_interval(data.test_x.numpy())[1]) + mean
    return [bounds[:, :, i].T for i in range(len(coverages))]


def mapie_cqr(data, coverages, seed):
    """MAPIE's conformalised quantile regression on gradient boosting, with a quarter of the rows held out."""
    x, y, cut, intervals = data.x.numpy(), data.y.numpy(), len(data.y) - max(len(data.y) // 4, 20), []
    for coverage in coverages:
        if (len(y) - cut) * (1 - coverage) / 2 < 1 - 1e-9:
            intervals.append(None)
            continue
        mapie = ConformalizedQuantileRegressor(
            GradientBoostingRegressor(loss="quantile", random_state=seed), coverage
        )
        mapie.fit(x[:cut], y[:cut]).conformalize(x[cut:], y[cut:])
        intervals.append(torch.from_numpy(mapie.predict_interval(data.test_x.numpy())[1][:, :, 0].T))
    return intervals


def bootstrap(kind, data, coverages, seed, resamples=50):
    """Quantiles of refits on resampled rows, each plus a resampled out-of-bag error."""
    base = (
        RandomForestRegressor(50, random_state=seed)
        if kind == "forest"
        else GradientBoostingRegressor(random_state=seed)
    )
    x, y, rng, draws = data.x.numpy(), data.y.numpy(), np.random.default_rng(seed), []
    for _ in range(resamples):
        rows = rng.integers(len(y), size=len(y))
        refit, unseen = clone(base).fit(x[rows], y[rows]), np.setdiff1d(np.arange(len(y)), rows)
        errors = y[unseen] - refit.predict(x[unseen])
        draws.append(refit.predict(data.test_x.numpy()) + rng.choice(errors, (20, len(data.test_y))))
    return [
        torch.from_numpy(np.quantile(np.concatenate(draws), [(1 - c) / 2, (1 + c) / 2], axis=0))
        for c in coverages
    ]
