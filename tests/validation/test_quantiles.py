from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
import torch

from gpytorch_rpie.calibration.rows import CalibrationRows
from gpytorch_rpie.kriging.left_out import Groups
from gpytorch_rpie.validation.levels import normal_scores
from gpytorch_rpie.validation.quantiles import quantile_function, stratified_quantiles, stratum_sizes

SCORES = torch.special.ndtri(torch.tensor([[0.05, 0.3, 0.5, 0.9]], dtype=torch.float64))
ENDS = torch.special.ndtri(torch.tensor([[0.05, 0.95]], dtype=torch.float64))


@pytest.mark.parametrize("n", [20, 40, 400])
def test_the_multiplier_has_the_right_level_on_average(n):
    found = torch.cat([quantile_function(z).at(SCORES) for z in torch.randn(1500, n).double()])
    np.testing.assert_allclose(scipy.stats.norm.cdf(found).mean(0), [0.05, 0.3, 0.5, 0.9], atol=0.006)


def test_near_copies_of_residuals_cover_only_if_they_count_as_fewer():
    # In 30 groups of 8 with a correlation of 0.9, a row is worth 1 / (1 + 7 · 0.9).
    rows = (0.9**0.5 * torch.randn(1000, 30).repeat(1, 8) + 0.1**0.5 * torch.randn(1000, 240)).double()

    def coverage(independence):
        ends = torch.cat([quantile_function(z, independence=independence).at(ENDS) for z in rows])
        return np.diff(scipy.stats.norm.cdf(ends)).mean()

    assert coverage(1.0) < 0.885 and coverage(1 / 7.3) == pytest.approx(0.9, abs=0.012)


def test_one_group_that_holds_nearly_all_rows_keeps_two_degrees_of_freedom():
    z = torch.randn(200).double()
    assert (
        quantile_function(z, independence=1 / 200).at(ENDS)[0, 1] < 1.2 * scipy.stats.t.ppf(0.95, 2) * z.std()
    )


@pytest.mark.parametrize("shared", [0.0, 0.5, 0.9])
def test_rows_in_groups_are_worth_what_their_shared_error_leaves(shared):
    labels = torch.arange(3000) // 6
    z = (shared**0.5 * torch.randn(500)[labels] + (1 - shared) ** 0.5 * torch.randn(3000)).double()
    for rule in (None, "a scheme that hides the same groups"):
        scheme = SimpleNamespace(rule=rule, withheld=lambda rows, others: labels[rows] == labels[others])
        output = SimpleNamespace(features=z[:, None], groups=Groups(labels), scheme=scheme)
        assert CalibrationRows(output, z, None).independence == pytest.approx(1 / (1 + 5 * shared), rel=0.15)


def test_few_residuals_give_steadier_quantiles_than_their_ranks():
    samples = torch.randn(500, 20).double()
    shrunk = torch.cat([quantile_function(z).at(SCORES)[:, 0] for z in samples])
    assert shrunk.std() < 0.7 * samples.amin(1).std()


def test_many_residuals_give_their_own_quantiles_whatever_their_shape():
    z = torch.randn(999).double().exp()
    expected = np.quantile(z, [0.05, 0.3, 0.5, 0.9], method="weibull")
    np.testing.assert_allclose(quantile_function(z).at(SCORES)[0], expected, atol=0.01)
    plain = quantile_function(z, finite_sample=False).at(SCORES)[0]
    np.testing.assert_allclose(plain, np.quantile(z, [0.05, 0.3, 0.5, 0.9], method="hazen"), atol=1e-4)


@pytest.mark.parametrize("rows", [3, 10, 60])
@pytest.mark.parametrize("size", [0.2, 1.0, 5.0])
def test_a_stratum_of_any_size_is_covered_and_an_unseen_one_gets_the_widest(rows, size):
    strata, ends = (torch.arange(100 + rows) >= 100).long(), normal_scores([0.05, 0.95], SCORES)
    shares = []
    for z in torch.randn(150, 100 + rows).double() * (1 + (size - 1) * strata):
        table = stratified_quantiles(z, strata, 2, True).at(ends, torch.arange(3))
        torch.testing.assert_close(table[2], torch.stack([table[:2, 0].min(), table[:2, 1].max()]))
        shares.append(np.diff(scipy.stats.norm.cdf(table[1] / size)))
    assert 0.8 + 0.07 * (rows > 3) < np.mean(shares) < 0.97


def test_strata_that_are_alike_share_their_size():
    z, strata = torch.randn(200).double(), torch.arange(200) // 5
    sizes = stratum_sizes(z, strata, 40)[0]
    assert sizes.log().std() < 0.6 * z.abs().view(40, 5).mean(1).log().std()


@pytest.mark.parametrize("n", [5, 40, 2000])
@pytest.mark.parametrize("shape", [torch.clone, torch.exp, torch.round, lambda z: z**3])
def test_the_quantile_function_rises_with_a_continuous_slope(n, shape):
    function = quantile_function(shape(torch.randn(n).double()))
    grid, knots = torch.linspace(-10, 10, 4001).double()[None], function.scores[None]
    assert (function.at(grid).diff() > -1e-12).all()
    left, right = ((function.at(knots + step) - function.at(knots)) / step for step in (-1e-7, 1e-7))
    torch.testing.assert_close(left, right, atol=1e-3, rtol=1e-3)


def test_smoothing_leaves_the_usual_levels_and_barely_moves_the_others():
    z, usual = torch.randn(1999).double().exp(), [0.005, 0.025, 0.05, 0.1, 0.9, 0.95, 0.975, 0.995]
    function, others = quantile_function(z), np.linspace(0.02, 0.98, 49).tolist()
    found = function.at(normal_scores(usual, z))[0]
    np.testing.assert_allclose(found, np.quantile(z, usual, method="weibull"), rtol=1e-5)
    shares = (z[:, None] <= function.at(normal_scores(others, z))).double().mean(0)
    np.testing.assert_allclose(shares, others, atol=0.01)


def test_very_few_residuals_give_students_quantiles():
    z = torch.tensor([-1.0, 1.0] * 3, dtype=torch.float64)
    expected = scipy.stats.t.ppf([0.05, 0.9], 6) / scipy.stats.halfnorm.mean()
    np.testing.assert_allclose(quantile_function(z).at(SCORES)[0, [0, 3]], expected, rtol=0.02)


def test_the_sizes_of_strata_follow_the_units_of_the_residuals():
    z, strata = torch.randn(40).double(), torch.arange(40) // 10
    torch.testing.assert_close(stratum_sizes(100 * z, strata, 4)[0], 100 * stratum_sizes(z, strata, 4)[0])
