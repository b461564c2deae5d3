"""The models behind the files of format versions 2 to 4. A test needs only their architectures."""

import kinds_models
import pandas
import several_models
import sparse_models
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import kernels, likelihoods
from zoo import GP, data, matern

import gpytorch_rpie as rpie

X, Y = data(60)
Y = Y + 2 * X[:, 0] ** 2 * (data(60, seed=4, noise=1.0)[1] - data(60, seed=4, noise=0.0)[1])
BOTH = torch.stack([Y, X[:, 1] - Y / 2], 1)
GRID = torch.cartesian_prod(*[torch.linspace(0, 1, 6, dtype=X.dtype)] * 2)
FRAME = pandas.DataFrame({"a": X[:, 0], "site": ["north" if value > 0.5 else "south" for value in X[:, 1]]})
# Points among the rows, and beyond them.
NEW = torch.cat([data(5, seed=1)[0], 3 * data(4, seed=2)[0] - 1])
NEW_FRAME = pandas.DataFrame({"site": ["south", "north", "east"], "a": [0.2, 0.6, 0.9]})


def plain():
    return matern(X, Y)


MODELS = {
    **dict.fromkeys(["plus", "scale", "published", "fixed_nugget", "jackknife", "bayesian"], plain),
    **dict.fromkeys(["holdout", "published_holdout", "groups"], plain),
    "rescaled": lambda: matern(X, data(60, noise=0.02)[1], 0.03),
    "warped": lambda: rpie.KrigingGP(X, (1.5 * Y).exp()),
    "auto": lambda: rpie.KrigingGP(X, Y.exp(), transform="auto", kernel="powerexp"),
    "grid": lambda: rpie.KrigingGP(GRID, (4 * GRID[:, 0] + (5 * GRID[:, 1]).sin()).exp()),
    "frame": lambda: rpie.KrigingGP(FRAME, Y.exp(), transform="log"),
    "frame_jackknife": lambda: rpie.KrigingGP(FRAME, Y),
    "botorch": lambda: SingleTaskGP(X, BOTH, input_transform=Normalize(2)),
    "list": lambda: ModelListGP(*(SingleTaskGP(X, BOTH[:, [j]]) for j in range(2))),
    "multitask": lambda: several_models.kronecker(X, BOTH).double(),
    "kronecker": lambda: several_models.kronecker(*several_models.simulate(205, 0)).double(),
    "tasks": lambda: several_models.SEVERAL["MultiTaskGP"](*several_models.simulate(30, 0)),
    "mixture": lambda: several_models.SINGLE["ensemble"](X, Y),
    "sgpr": lambda: sparse_models.sgpr(X, Y, 8),
    "variational": lambda: sparse_models.SVGP(X[:8].clone()).double(),
    "held_out": lambda: sparse_models.SVGP(X[:8].clone()).double(),
}
LIKELIHOODS = {"variational": likelihoods.GaussianLikelihood, "held_out": likelihoods.StudentTLikelihood}

DAYS = pandas.DataFrame({"day": pandas.date_range("2024-02-01", periods=70), "site": ["north", "south"] * 35})
DIRTY = Y.index_fill(0, torch.tensor([7, 30]), 1e4)
# What version 3 added.
MODELS_3 = {
    "smooth": plain,
    "cleaned": lambda: matern(X, DIRTY),
    "counts": lambda: rpie.KrigingGP(X, Y.exp().round()),
    "updated": plain,
    "arrival": lambda: SingleTaskGP(X, BOTH),
    "days": lambda: rpie.KrigingGP(DAYS[:60], DIRTY),
    "neighbours": plain,
    "draws": lambda: GP(X, Y, kernels.RBFKernel(batch_shape=torch.Size([2]))).double(),
    "gridded": lambda: kinds_models.on_grid([GRID[:6, 1]] * 2, Y[:36]).double(),
    "latents": lambda: kinds_models.SeveralOutputs(X[:4], 2, 2).double(),
    "nearest_inducing": lambda: kinds_models.NearestInducing(X, 3).double(),
}
LIKELIHOODS |= {
    "latents": lambda: likelihoods.MultitaskGaussianLikelihood(2),
    "nearest_inducing": likelihoods.GaussianLikelihood,
}


def new_points(name):
    return NEW_FRAME if name.startswith("frame") else DAYS[66:] if name == "days" else NEW


WEEKS = pandas.DataFrame(
    {"day": torch.arange(120).repeat_interleave(2).double(), "site": ["north", "south"] * 120}
)
SALES = torch.tensor([1.0, 100]).repeat(120) * (torch.arange(240) // 2 % 7 == 0).add(
    0.2 * data(240, seed=5, noise=1.0)[1]
)
GAPS = FRAME.assign(b=X[:, 1].where(torch.arange(60) % 4 > 0, torch.nan), kind=["p", "q"] * 30)
# What version 4 added.
MODELS_4 = {
    "limit": lambda: matern(X, Y.clamp(0, 1)),
    "grouped_box": lambda: SingleTaskGP(X, BOTH),
    "gaps": lambda: rpie.KrigingGP(GAPS, Y, missing="impute"),
    "pooled": lambda: rpie.KrigingGP(torch.column_stack([X, data(60, 10, seed=2)[0]]), Y),
    "weeks": lambda: rpie.KrigingGP(WEEKS[:220], SALES[:220]),
    "holdout_width": lambda: sparse_models.SVGP(X[:8].clone()).double(),
}
LIKELIHOODS["holdout_width"] = likelihoods.StudentTLikelihood


def results_4(predictor, name):
    """Bounds and means, and for a forecast the bounds after one more day."""
    x = {"gaps": GAPS[:9], "pooled": NEW.repeat(1, 6), "weeks": WEEKS[230:]}.get(name, NEW)
    results = [
        *predictor.interval(x),
        predictor.mean(x),
        *predictor.quantile(x, [0.1, 0.9], latent=True).unbind(-1),
    ]
    if name == "weeks":
        results += predictor.update(WEEKS[226:228], SALES[226:228]).interval(x)
    return torch.stack(results)
