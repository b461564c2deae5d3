"""The models behind the files of format version 2. A test needs only their architectures."""

import pandas
import several_models
import sparse_models
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import likelihoods
from zoo import data, matern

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


def new_points(name):
    return NEW_FRAME if name.startswith("frame") else NEW
