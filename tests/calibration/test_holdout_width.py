import gpytorch
import pytest
import torch
from gpytorch import likelihoods, variational
from zoo import bounds

import gpytorch_rpie as rpie

pytestmark = pytest.mark.filterwarnings("error::gpytorch_rpie.RPIEWarning")


class Untrained(gpytorch.models.ApproximateGP):
    """It predicts 0 with one width. Its noise is Student's, so no row can be left out of it."""

    def __init__(self):
        q = variational.CholeskyVariationalDistribution(2)
        super().__init__(variational.VariationalStrategy(self, torch.eye(2), q, False))
        self.kernel, self.likelihood = gpytorch.kernels.RBFKernel(), likelihoods.StudentTLikelihood()
        self.variational_strategy.variational_params_initialized.fill_(1)
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.kernel(x))


def rows(m, seed):
    """The noise grows twentyfold along the first input, and the second is a label that is rarely 1."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(m, 2, generator=generator, dtype=torch.float64)
    x[:, 1] = torch.arange(m) % 10 == 0
    return x, (0.1 + 1.9 * x[:, 0]) * torch.randn(m, generator=generator, dtype=x.dtype)


def hits(calibrated, x, y):
    lower, upper = bounds(calibrated, x)
    return ((lower <= y) & (y <= upper)).double()


def test_a_holdout_alone_covers_the_noisy_quarter(tmp_path):
    (x, y), model = rows(2000, 1), Untrained()
    local = rpie.calibrate(model, 0.9, holdout=rows(600, 0))
    even = rpie.calibrate(model, 0.9, holdout=rows(600, 0), method=rpie.RPIEPlus(local_width=False))
    is_noisy = x[:, 0] > 0.75
    assert hits(even, x, y)[is_noisy].mean() < 0.8 < 0.85 < hits(local, x, y)[is_noisy].mean()
    local.save(tmp_path / "local.pt")
    torch.testing.assert_close(bounds(rpie.load(tmp_path / "local.pt", model), x[:50]), bounds(local, x[:50]))


def test_the_conformal_ranks_are_those_of_points_that_the_width_never_saw():
    (x, y), model = rows(200, 0), Untrained()
    calibrated = rpie.calibrate(model, 0.9, holdout=(x, y))
    fresh = torch.randperm(200, generator=torch.Generator().manual_seed(0))[100:]
    lower, upper = bounds(calibrated, x[fresh])
    # The rank ⌈0.95 · 101⌉ leaves four of 100 points beyond each bound.
    assert (y[fresh] > upper + 1e-6).sum() == (y[fresh] < lower - 1e-6).sum() == 4
    # Other targets there move the ranks, and leave the shape of the band as it was.
    other = rpie.calibrate(model, 0.9, holdout=(x, y.index_put((fresh,), torch.randn(100).double())))
    ratios = bounds(other, x)[1] / bounds(calibrated, x)[1]
    assert ratios.std() < 1e-6 < abs(ratios.mean() - 1) and upper.max() > 2 * upper.min()


@pytest.mark.parametrize(("m", "options"), [(99, {}), (200, {"coverage": 0.989}), (200, {"strata": 1})])
def test_the_holdout_stays_whole_where_half_would_be_too_few(m, options):
    calibrated = rpie.calibrate(Untrained(), holdout=rows(m, 0), **options)
    notes = " ".join(calibrated.report.notes)
    assert "too few points to spare" in notes and f"{m} holdout points moved" in notes


def test_the_report_names_an_uneven_column_under_a_holdout_alone():
    x, y = rows(600, 0)
    holdout, even = (x, y * (1 + 5 * x[:, 1])), rpie.RPIEPlus(local_width=False)
    assert "Pass strata=1 " in str(rpie.calibrate(Untrained(), holdout=holdout, method=even).report)


def test_the_chance_of_a_limit_is_learned_on_the_spare_part():
    (x, y), (new_x, new_y) = rows(800, 0), rows(2000, 1)
    predictor = rpie.calibrate(Untrained(), holdout=(x, y.clamp_min(0.1)), support=(0.1, None))
    assert "limit was learned" in str(predictor.report)
    assert (predictor.cdf(new_x, 0.1) - (new_y <= 0.1).double()).mean().abs() < 0.06
