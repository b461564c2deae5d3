"""Every cell of the table in docs/models.md is what the code does."""

import re
from pathlib import Path

import kinds_models
import pytest
import several_models
import sparse_models
import torch
from gpytorch import kernels, likelihoods, variational
from zoo import GP, as_graph, matern

import gpytorch_rpie as rpie

(X, Y), (NEW, NEW_Y) = several_models.simulate(16, 0), several_models.simulate(12, 1)
ONE, COLUMN, BATCH = Y[:, 0], Y[:, :1], torch.Size([2])
TASKS, NEW_TASKS = (torch.column_stack([x, torch.arange(len(x)) % 2]) for x in (X, NEW))
WARP_ALONE = rpie.RPIEPlus(correction=False, search=False, local_width=False, outliers=False)
PAGE = (Path(__file__).parents[2] / "docs/models.md").read_text("utf-8")
TABLE = {
    first: cells
    for first, *cells in (
        line[2:-2].split(" | ") for line in re.findall(r"^\|.*(?:yes|no|some) \|$", PAGE, re.M)
    )
}


def case(model, x=NEW, y=NEW_Y[:, 0], **options):
    """A model, new rows for it, and the options that it needs."""
    return model.double(), x, y, options


def botorch(path, *arguments, **options):
    module, _, name = f"botorch.models.{path}".rpartition(".")
    kind = getattr(pytest.importorskip(module), name, None) or pytest.skip("this BoTorch lacks the model")
    return kind(*arguments, **options)


def variational_case(model, likelihood=None, several=False):
    model.double().train()(X)  # the first call sets the variational distribution
    likelihood = likelihood or (
        likelihoods.MultitaskGaussianLikelihood(3) if several else likelihoods.GaussianLikelihood()
    )
    outputs = slice(None) if several else 0
    held = {} if hasattr(model, "likelihood") else {"likelihood": likelihood.double()}
    return case(model.eval(), y=NEW_Y[:, outputs], data=(X, Y[:, outputs]), **held)


def fully_bayesian(path, x=X, **options):
    model, shapes = (
        botorch(path, x, COLUMN, **options),
        {"lengthscale": (1, 2), "noise": (1,), "outputscale": ()},
    )
    tasks = {"task_lengthscale": (1, 2), "latent_features": (2, 2), "mean": (2,)} if options else {"mean": ()}
    model.load_mcmc_samples(
        {name: 0.3 + torch.rand(2, *shape).double() for name, shape in (shapes | tasks).items()}
    )
    return model.eval()


def noise_by_a_second_gp():
    noise = likelihoods.HeteroskedasticNoise(GP(X, ONE))
    return case(GP(X, ONE, likelihood=likelihoods._GaussianLikelihoodBase(noise)))


def other_strategy():
    decoupled = variational.OrthogonallyDecoupledVariationalStrategy
    model = sparse_models.SVGP(X[:4].clone())
    model.variational_strategy = decoupled(
        model.variational_strategy, X[4:8].clone(), variational.DeltaVariationalDistribution(4)
    )
    return variational_case(model)


def hadamard():
    x, y = several_models.with_each_task(NEW), NEW_Y.flatten()
    return case(several_models.SEVERAL["Hadamard"](X, Y), x, y)


def several(name):
    return lambda: case(several_models.SEVERAL[name](X, Y), y=NEW_Y)


AXES = [torch.linspace(0, 1, 4, dtype=X.dtype)] * 2
# For a word that only its row of the table has, the models of that row.
MODELS = {
    "any kernel": [
        lambda: case(
            GP(X, ONE, kernels.RBFKernel() + kernels.LinearKernel(), features=torch.nn.Linear(2, 2))
        ),
        lambda: case(rpie.KrigingGP(X, ONE)),
    ],
    "FixedNoiseGaussianLikelihood": [lambda: case(matern(X, ONE, noise=torch.full_like(ONE, 0.1)))],
    "batch of them": [
        lambda: case(GP(X, Y.T[:2], kernels.RBFKernel(batch_shape=BATCH)), y=NEW_Y.T[:2]),
        several("IndependentModelList"),
    ],
    "num_neighbors": [lambda: case(GP(X, ONE), num_neighbors=5)],
    "pyro_load_from_samples": [lambda: case(GP(X, ONE, kernels.RBFKernel(batch_shape=BATCH)), mixture=True)],
    "MultitaskKernel": [several(name) for name in ("Kronecker", "LCM", "derivatives")],
    "batch of independent outputs": [several("independent")],
    "Hadamard": [hadamard],
    "GridKernel": [
        lambda: case(kinds_models.on_grid(AXES, ONE)),
        lambda: case(kinds_models.ski_product(X, ONE, 6, [(-0.1, 1.1)])),
    ],
    "InducingPointKernel": [lambda: case(sparse_models.sgpr(X, ONE, 4))],
    "GridInterpolationKernel": [
        lambda: case(sparse_models.ski(X, ONE, 6)),
        lambda: case(kinds_models.ski_sum(X, ONE, 6)),
    ],
    "HeteroskedasticNoise": [noise_by_a_second_gp],
    "UnwhitenedVariationalStrategy": [lambda: variational_case(sparse_models.SVGP(X[:4].clone()))],
    "LMCVariationalStrategy": [
        lambda: variational_case(kinds_models.SeveralOutputs(X[:4], 3, 2), several=True),
        lambda: variational_case(kinds_models.SeveralOutputs(X[:4], 3), several=True),
    ],
    "NNVariationalStrategy": [lambda: variational_case(kinds_models.NearestInducing(X, 3))],
    "other strategy": [other_strategy],
    "Student-t": [
        lambda: variational_case(sparse_models.SVGP(X[:4].clone()), likelihoods.StudentTLikelihood())
    ],
    "Deep GP": [lambda: variational_case(sparse_models.Deep(2))],
    "MixedSingleTaskGP": [
        lambda: case(botorch("SingleTaskGP", X, Y), y=NEW_Y),
        lambda: case(botorch("MixedSingleTaskGP", TASKS, COLUMN, [2]), NEW_TASKS),
        lambda: case(botorch("SingleTaskMultiFidelityGP", X, COLUMN, data_fidelities=[1])),
        lambda: case(botorch("AdditiveMapSaasSingleTaskGP", X, COLUMN)),
        several("ModelListGP"),
    ],
    "LCEMGP": [
        lambda: case(botorch("MultiTaskGP", TASKS, COLUMN, -1), NEW_TASKS),
        lambda: case(botorch("contextual_multioutput.LCEMGP", TASKS, COLUMN, -1), NEW_TASKS),
    ],
    "KroneckerMultiTaskGP": [several("KroneckerMultiTaskGP")],
    "EnsembleMapSaasSingleTaskGP": [
        lambda: case(fully_bayesian("fully_bayesian.SaasFullyBayesianSingleTaskGP")),
        lambda: case(
            fully_bayesian("fully_bayesian_multitask.SaasFullyBayesianMultiTaskGP", TASKS, task_feature=-1),
            NEW_TASKS,
        ),
        lambda: case(botorch("EnsembleMapSaasSingleTaskGP", X, COLUMN)),
    ],
    "RobustRelevancePursuit": [
        lambda: case(botorch("robust_relevance_pursuit_model.RobustRelevancePursuitSingleTaskGP", X, COLUMN))
    ],
    "SingleTaskVariationalGP": [
        lambda: variational_case(botorch("SingleTaskVariationalGP", X, inducing_points=4))
    ],
    "HigherOrderGP": [
        lambda: case(
            botorch("HigherOrderGP", X, Y[:, :2, None] * Y[:, None, 1:]),
            y=NEW_Y[:, :2, None] * NEW_Y[:, None, 1:],
        ),
        lambda: case(botorch("latent_kronecker_gp.LatentKroneckerGP", X, X[:3, :1], Y), y=NEW_Y),
    ],
}


def attempt(call):
    try:
        return call()
    except rpie.UnsupportedModelError:
        return None


def abilities(model, x, y, options):
    """The cells of a row: a holdout, the warp, `order`, `update`, `sample` and `export`."""
    options = options | {"coverage": 0.5, "method": WARP_ALONE}
    calibrated = without_holdout = attempt(lambda: rpie.calibrate(model, **options))
    if calibrated is None:
        calibrated = attempt(lambda: rpie.calibrate(model, holdout=(x, y), **options))
    if calibrated is None:
        return ["refused", *["no"] * 5]
    able = (
        without_holdout is not None and "No warp" not in str(calibrated.report),
        attempt(lambda: rpie.calibrate(model, order=0, **options)) is not None,
        attempt(lambda: calibrated.update(*first_row(x, y))) is not None,
        attempt(lambda: calibrated.sample(x, 2)) is not None,
        attempt(lambda: as_graph(calibrated)) is not None,
    )
    return ["needed" if without_holdout is None else "not needed", *("yes" if can else "no" for can in able)]


def first_row(x, y):
    if isinstance(x, tuple):
        return tuple(part[:1] for part in x), y[:1]
    return x[:1], y[:1] if len(y) == len(x) else y[:, :1]


def test_every_row_has_its_models():
    assert [sum(word in first for word in MODELS) for first in TABLE] == [1] * len(MODELS)


@pytest.mark.filterwarnings("ignore")  # the models are tiny and untrained
@pytest.mark.parametrize("word", MODELS)
def test_row(word):
    (cells,) = (cells for first, cells in TABLE.items() if word in first)
    found = [abilities(*build()) for build in MODELS[word]]
    assert [column[0] if len(set(column)) == 1 else "some" for column in zip(*found, strict=True)] == cells
