"""What newcomers try first works, or gets a message whose advice works."""

import io

import pandas
import pytest
import torch
from gpytorch import kernels
from zoo import bounds, data, series, series_model

import gpytorch_rpie as rpie

X, Y = data(40)
TABLE = pandas.DataFrame(
    {
        "when": pandas.date_range("2024-03-01", periods=40),
        "site": ["north", "south"] * 20,
        "dose": X[:, 0].numpy(),
        "effect": Y.numpy(),
    }
)
INPUTS = TABLE.drop(columns="effect")


def calibrate(model=None, **options):
    return rpie.calibrate(model or rpie.KrigingGP(INPUTS, TABLE.effect), method="jackknife+", **options)


def test_rows_may_be_dictionaries():
    calibrated = calibrate()
    expected, first = (
        bounds(calibrated, TABLE[:3]),
        {"dose": X[0, 0].item(), "site": "north", "when": "2024-03-01"},
    )
    torch.testing.assert_close(bounds(calibrated, first), expected[:, :1])
    for form in ("records", "list", "series"):
        torch.testing.assert_close(bounds(calibrated, TABLE[:3].to_dict(form)), expected)
    with pytest.raises(ValueError, match=r"one length.*'dose': 2.*Repeat"):
        calibrated.interval(first | {"dose": [0.1, 0.2]})
    with pytest.raises(ValueError, match="lacks the column 'site'"):
        calibrated.interval({"when": "2024-03-01", "dose": 0.5})
    with pytest.raises(ValueError, match=r"'site'.*missing.*row 1"):
        calibrated.interval([first, {"when": "2024-03-01", "dose": 0.5}])


def test_a_word_among_the_targets_is_named_with_its_row():
    text = "dose;effect\n1;0,5\n2;1,5\n3;n.a.\n4;1,1\n5;0,9\n"
    table = pandas.read_csv(io.StringIO(text), sep=";", decimal=",")
    with pytest.raises(TypeError, match=r"train_y.*'n\.a\.' in row 2.*na_values="):
        rpie.KrigingGP(table[["dose"]], table.effect)
    table = pandas.read_csv(io.StringIO(text), sep=";", decimal=",", na_values="n.a.").dropna()
    assert rpie.KrigingGP(table[["dose"]], table.effect).train_targets.tolist() == [0.5, 1.5, 1.1, 0.9]


def test_a_name_in_place_of_values_and_the_result_of_fit_in_place_of_the_model():
    with pytest.raises(TypeError, match=r"table\['effect'\]"):
        rpie.KrigingGP(INPUTS, "effect")
    with pytest.raises(ValueError, match=r"table\['when'\]"):
        calibrate(groups="when")
    result = rpie.fit(model := rpie.KrigingGP(INPUTS, TABLE["effect"]))
    with pytest.raises(TypeError, match="pass the model itself"):
        calibrate(result)
    assert calibrate(model, groups=TABLE["when"]).levels == [0.05, 0.95]


def test_the_target_among_the_inputs_draws_a_warning():
    with pytest.warns(rpie.RPIEWarning, match="'effect' of train_x equals train_y"):
        rpie.KrigingGP(TABLE, TABLE.effect)
    with pytest.warns(rpie.RPIEWarning, match="Column 2 of train_x"):
        rpie.KrigingGP(torch.column_stack([X, Y]), Y)


def test_a_fixed_period_on_standardised_inputs_draws_a_warning():
    weekly = kernels.PeriodicKernel()
    weekly.period_length = 7.0
    weekly.raw_period_length.requires_grad_(False)
    with pytest.warns(rpie.RPIEWarning, match="standardise=False"):
        rpie.KrigingGP(TABLE[["when"]], Y, kernel=kernels.ScaleKernel(weekly))
    model = rpie.KrigingGP(TABLE[["when"]], Y, kernel=weekly, standardise=False)
    covariance = model.forward(model.train_inputs[0]).covariance_matrix
    torch.testing.assert_close(covariance[0, 7], covariance[0, 0])


def test_the_values_of_the_time_column_as_order_draw_a_warning():
    t, y = series(60)
    with pytest.warns(rpie.RPIEWarning, match="order of arrival.*pass order=0"):
        rpie.calibrate(series_model(t, y), order=t, method="scale")
    with pytest.warns(rpie.RPIEWarning, match="pass order='when'"):
        rpie.calibrate(rpie.KrigingGP(INPUTS, Y), order=TABLE.when, method="scale")
    assert rpie.calibrate(series_model(t, y), order=0, method="scale").report.backtests[0].leads[-1] > 1


def test_a_file_that_was_read_as_one_column_leaves_no_inputs():
    text = "dose;effect\n1;5\n2;7\n3;4\n"
    table = pandas.read_csv(io.StringIO(text))
    with pytest.raises(ValueError, match=r"no columns.*sep="):
        rpie.KrigingGP(table.iloc[:, :-1], table.iloc[:, -1])
    table = pandas.read_csv(io.StringIO(text), sep=";")
    assert rpie.KrigingGP(table.iloc[:, :-1], table.iloc[:, -1]).train_targets.tolist() == [5, 7, 4]


class Tanimoto(kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        shared = x1 @ x2.mT
        similarity = shared / (x1.square().sum(-1)[..., None] + x2.square().sum(-1)[..., None, :] - shared)
        return similarity.diagonal(dim1=-2, dim2=-1) if diag else similarity


@pytest.mark.filterwarnings("error::gpytorch_rpie.errors.RPIEWarning")
def test_a_kernel_that_is_no_function_of_distances_warns_unless_it_gets_raw_inputs():
    bits, y = (torch.rand(30, 40) < 0.3).double(), torch.randn(30).double()
    for kernel in (Tanimoto(), kernels.ScaleKernel(Tanimoto()) + kernels.RBFKernel(), kernels.LinearKernel()):
        with pytest.warns(rpie.RPIEWarning, match=r"no function of distances.*standardise=False"):
            rpie.KrigingGP(bits, y, kernel=kernel)
    raw = rpie.KrigingGP(bits, y, kernel=Tanimoto(), standardise=False)
    expected = y.var() * (bits[0] * bits[1]).sum() / bits[0].maximum(bits[1]).sum()
    torch.testing.assert_close(raw.forward(bits).covariance_matrix[0, 1], expected)
    of_distances = (
        kernels.MaternKernel(0.5),
        kernels.ScaleKernel(kernels.RQKernel()) + kernels.PeriodicKernel() * kernels.RBFKernel(),
        kernels.SpectralMixtureKernel(2, ard_num_dims=40),
        kernels.RFFKernel(8),
        kernels.RBFKernel(active_dims=[0]) * kernels.IndexKernel(2, active_dims=[1]),
    )
    state = torch.get_rng_state()
    for kernel in of_distances:
        rpie.KrigingGP(bits.float(), y.float(), kernel=kernel, categorical=[1] * (kernel is of_distances[-1]))
    assert torch.get_rng_state().equal(state)
