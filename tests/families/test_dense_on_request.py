"""A model with a cheap structure is read in dense algebra where an option needs that."""

import pytest
import several_models
import sparse_models
import torch
from test_extending import RootMeanSquare
from zoo import bounds

import gpytorch_rpie as rpie

pytestmark = pytest.mark.filterwarnings("ignore:.*(much worse|at its limit)")
OPTIONS = {
    "order": {"order": 0},
    "rpie": {"method": rpie.RPIE(max_lengthscale_factor=1)},
    "fixed nugget": {"method": rpie.RPIEPlus(False, free_nugget=False, search=False)},
    "own method by strata": {"method": RootMeanSquare(), "strata": 1},
}


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("kind", ["kronecker", "ski"])
def test_every_option_works_beyond_the_size_where_the_structure_takes_over(kind, option):
    x, y = several_models.simulate(1226, 0)
    x[:, 1] = x[:, 1].round()
    y = (5 * x[:, :1]).sin() + 0.3 * torch.randn(1226, 2, dtype=x.dtype)
    y = y if kind == "kronecker" else y[:, 0]
    build = several_models.kronecker if kind == "kronecker" else lambda x, y: sparse_models.ski(x, y, 12)
    model = build(x[:226], y[:226]).double()
    # A fixed nugget has a solution only if it is below the true noise variance, which is 0.09.
    model.likelihood.noise = 0.025 if kind == "kronecker" else 0.08
    if kind == "kronecker":
        model.likelihood.task_noises = torch.full((2,), 0.025)
        model.kernel.data_covar_module.lengthscale = 0.02
    lower, upper = bounds(rpie.calibrate(model, **OPTIONS[option]), x[226:])
    assert 0.83 < ((lower <= y[226:]) & (y[226:] <= upper)).double().mean() < 0.97


@pytest.mark.parametrize("rank", [0, 1])
def test_jointly_modelled_outputs_are_forecast_from_the_past_of_all(rank):
    x, y = several_models.simulate(12, 0)
    kernel = several_models.kronecker(x, y).kernel
    model = several_models.Multitask(x, y, kernel, rank).double()
    found = rpie.loo(model, order=0)
    for row in x[:, 0].argsort()[[3, 11]].tolist():
        past = x[:, 0] < x[row, 0]
        model.set_train_data(x[past], y[past], strict=False)
        expected = model.likelihood(model.eval()(x[[row]]))
        torch.testing.assert_close(
            (found.mean[row], found.variance[row]), (expected.mean[0], expected.variance[0])
        )


def test_outputs_with_missing_values_are_refused_an_order():
    x, y = several_models.simulate(12, 0)
    y[3, 1] = torch.nan
    with pytest.raises(rpie.UnsupportedModelError, match=r"order= .* lack values"):
        rpie.calibrate(several_models.kronecker(x, y).double(), 0.5, order=0)
