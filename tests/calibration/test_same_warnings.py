"""What dense algebra warns of is also warned of under `num_neighbors=` and `order=`."""

import warnings

import pytest
import torch
from gpytorch import constraints, kernels
from second_device import elsewhere
from zoo import GP, adam, data, matern

import gpytorch_rpie as rpie

X, Y = data(120)
UNSCALED = "looks untrained, or its inputs unscaled"


def rounded():
    return matern(torch.stack([2e9 + 2000 * X[:, 0], X[:, 1]], 1).float(), Y.float())


def with_a_network():
    return matern(X, Y, features=torch.nn.Linear(2, 8))


def one_tiny_column():
    return adam(
        GP(X * X.new_tensor([1e-9, 1]), Y, kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=2))).double()
    )


def lost_between_rows():
    short = kernels.MaternKernel(lengthscale_constraint=constraints.Interval(1e-4, 1e-3))
    return GP(X, Y, kernels.ScaleKernel(short, outputscale_constraint=constraints.GreaterThan(5.0))).double()


# For each fault: its model, its warning, and whether `loo` gives that too.
FAULTS = {
    "thousands": (lambda: GP(5000 * X, Y).double(), UNSCALED, True),
    "thousands, with twins": (
        lambda: GP(5000 * X[:20].repeat(15, 1), Y[:20].repeat(15)).double(),
        UNSCALED,
        True,
    ),
    "billionths": (lambda: adam(GP(1e-9 * X, Y).double(), 200), UNSCALED, True),
    "one column of billionths": (one_tiny_column, UNSCALED, True),
    "rounded": (rounded, "lost its precision", True),
    "twins": (lambda: matern(X.repeat(2, 1), Y.repeat(2)), "repeat another", True),
    "singular": (
        lambda: matern(X[torch.arange(123) % 120], Y[torch.arange(123) % 120], noise=0),
        "singular",
        True,
    ),
    "gross error": (lambda: matern(X, Y.index_fill(0, torch.tensor(60), -999.0)), "gross error", False),
    "few rows": (lambda: matern(X[:12], Y[:12]), "needs at least 19", False),
    "network": (with_a_network, "parameters.*too narrow", False),
}


def warnings_of(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return [str(each.message) for each in caught if each.category is rpie.RPIEWarning]


@pytest.mark.filterwarnings("ignore::gpytorch_rpie.RPIEWarning")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_warning_is_given_with_neighbours_and_with_an_order(fault):
    build, message, by_loo = FAULTS[fault]
    model = build()
    for count in (None, 8):
        for order in (None, torch.arange(len(model.train_targets))):
            for call in (rpie.calibrate, rpie.loo)[: 1 + by_loo]:
                with pytest.warns(rpie.RPIEWarning, match=message):
                    call(model, num_neighbors=count, order=order)


@pytest.mark.parametrize("count", [None, 8])
@pytest.mark.parametrize("scale", [5000, 1e-9])
def test_fit_mends_an_unscaled_model_and_pure_noise_is_not_one(scale, count):
    rpie.fit(model := adam(GP(scale * X, Y).double()), num_neighbors=count)
    assert (rpie.loo(model, num_neighbors=count).mean - Y).std() < 0.3
    assert not warnings_of(rpie.loo, GP(scale * X, torch.randn_like(Y)).double(), num_neighbors=count)


def test_many_rows_with_a_rightly_short_lengthscale_are_not_called_unscaled():
    x = data(8000)[0]
    y = (150 * x).sin().prod(1) + 2 * x[:, 0]
    assert not warnings_of(rpie.loo, matern(x, y, lengthscale=0.015, noise=0.01), num_neighbors=8)


@pytest.mark.parametrize("count", [None, 8])
def test_fit_warns_of_a_model_that_is_lost_between_its_rows(count):
    with pytest.warns(rpie.RPIEWarning, match="far below the spacing"):
        assert not rpie.fit(lost_between_rows(), num_neighbors=count).converged


@pytest.mark.parametrize("count", [None, 8])
def test_twins_that_arrive_together_do_not_flatter_each_other(count):
    model, labels = matern(X.repeat(2, 1), Y.repeat(2), noise=0.04), torch.arange(120).repeat(2)
    design = torch.cat([torch.zeros(100), torch.arange(1, 21)]).repeat(2)
    for order in (labels, design):
        report = rpie.calibrate(model, method="scale", order=order, num_neighbors=count).report
        # A row that is forecast from its twin has next to no error.
        assert report[0.95].residuals_before.abs().median() > 0.55


@pytest.mark.parametrize("count", [None, 8])
def test_the_report_of_ordered_rows_has_a_search_only_with_dense_algebra(count):
    assert rpie.calibrate(matern(X, Y), order=0, num_neighbors=count).report.parts["search"] is (
        count is None
    )


@pytest.mark.filterwarnings("ignore::gpytorch_rpie.RPIEWarning")
@pytest.mark.parametrize("count", [None, 8])
def test_the_warnings_are_given_on_another_device(count):
    x = torch.stack([5000 * X[:, 0], (3 * X[:, 1]).floor()], 1)
    with elsewhere() as device, pytest.warns(rpie.RPIEWarning, match=UNSCALED):
        options = {"order": torch.arange(120) // 30, "strata": 1, "num_neighbors": count}
        calibrated = rpie.calibrate(GP(x, Y).double().to(device), **options)
        assert calibrated.interval(x[:3].to(device)).lower.device == device
        rpie.fit(lost_between_rows().to(device), num_neighbors=count, max_iterations=1)
