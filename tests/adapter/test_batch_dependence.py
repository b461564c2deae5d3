"""A model whose prediction depends on the other rows of its batch is refused for that cause."""

import pytest
import sparse_models
import torch
from gpytorch import kernels, likelihoods
from gpytorch.utils.grid import ScaleToBounds
from zoo import GP, QUICK, bounds, data

import gpytorch_rpie as rpie
from gpytorch_rpie.adapter.batch_dependence import require_pointwise

(X, Y), HELD = data(40), data(60, seed=1)


class ByBatch(torch.nn.Module):
    def forward(self, x):
        low, high = x.aminmax(dim=-2, keepdim=True)
        return 1.9 * (x - low) / (high - low) - 0.95


class Variational(sparse_models.SVGP):
    """Its inducing points span the rows, so no batch of those rows shows the dependence."""

    def __init__(self, scaling):
        super().__init__(torch.cat([X[:6], X.new_tensor([[-0.1, -0.1], [1.1, 1.1]])]))
        self.scaling = scaling

    def forward(self, x):
        return super().forward(self.scaling(x))


def build(name, scaling):
    """A model that has had a pass in training mode, and the options that it needs."""
    if name in ("SVGP", "Student-t"):
        likelihood = likelihoods.GaussianLikelihood() if name == "SVGP" else likelihoods.StudentTLikelihood()
        model, options = Variational(scaling), {"likelihood": likelihood}
        options |= {"data": (X, Y)} if name == "SVGP" else {"holdout": HELD}
    else:
        ski = kernels.GridInterpolationKernel(kernels.RBFKernel(), 8, 2, [(-1, 1)] * 2)
        model, options = GP(X, Y, ski if name == "SKI" else None, features=scaling), {}
    model.double().train()(X)
    return model.eval(), options


@pytest.mark.filterwarnings("ignore:.*(predicts much worse|few rows an inducing)")
@pytest.mark.parametrize("name", ["exact", "SKI", "SVGP", "Student-t"])
def test_scaling_by_the_batch_is_named_and_scale_to_bounds_works(name):
    model, options = build(name, ByBatch())
    for holdout in ({}, {"holdout": HELD}):
        with pytest.raises(rpie.UnsupportedModelError, match=r"other points.*ScaleToBounds") as caught:
            rpie.calibrate(model, **options | holdout)
        assert "holdout" not in str(caught.value)
    model, options = build(name, ScaleToBounds(-1, 1))
    calibrated = rpie.calibrate(model, **options | ({} if "holdout" in options else {"method": QUICK}))
    torch.testing.assert_close(
        bounds(calibrated, X[:1]), bounds(calibrated, torch.cat([X[:1], 2 * X[1:3]]))[:, :1]
    )


def test_a_part_that_sees_only_some_rows_is_no_dependence():
    class Piecewise(GP):
        def forward(self, x):
            self.centre(x[(x[:, 0] - X[0, 0]).abs() > 1e-9])  # never the probed row
            return super().forward(x)

    require_pointwise(Piecewise(X, Y).double().eval(), (X,))
