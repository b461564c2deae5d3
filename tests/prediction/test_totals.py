"""Draws for totals: of new groups, of very many points, and under a long tail."""

import numpy as np
import pytest
import several_models
import torch
from zoo import QUICK, Largest, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie.prediction import draws

pytestmark = pytest.mark.filterwarnings("ignore:.*lie outside")


def grouped(count, size, seed, shared=0.4):
    x, f = data(count * size, seed=seed, noise=0)
    rng, labels = np.random.default_rng(seed), np.arange(count * size) // size
    errors = shared**0.5 * rng.normal(size=count)[labels] + (1 - shared) ** 0.5 * rng.normal(size=len(f))
    return x, f + 0.3 * torch.from_numpy(errors), labels


@pytest.mark.parametrize("shared", [0, 0.4])
def test_the_total_of_a_new_group_is_covered(shared):
    (x, y, labels), (new_x, new_y, new_labels) = grouped(60, 6, 0, shared), grouped(100, 20, 1, shared)
    calibrated = rpie.calibrate(matern(x, y, noise=0.09), method="scale", groups=labels)
    names = [f"school {label}" for label in new_labels]
    totals = calibrated.sample(new_x, 500, groups=names).view(500, 100, 20).sum(2)
    ends = totals.quantile(new_y.new_tensor([0.05, 0.95]), 0)
    assert 0.82 <= rpie.metrics.coverage(new_y.view(100, 20).sum(1), *ends) <= 0.98
    assert "pass groups= to sample" in str(calibrated.report)


def test_what_the_model_explains_is_not_counted_twice():
    x, y, labels = grouped(40, 6, 0)
    calibrated = rpie.calibrate(matern(x, y, noise=0.09), method="scale", groups=labels)
    far = torch.tensor([[3.0, 3.0], [3.0, 3.05]], dtype=x.dtype)
    with_groups, without = (calibrated.sample(far, 100, groups=given) for given in ([1, 1], None))
    torch.testing.assert_close(with_groups, without)


def test_groups_are_refused_where_they_mean_nothing():
    x, y, labels = grouped(20, 3, 0)
    with pytest.raises(ValueError, match=r"calibrate\(model, groups=labels\)"):
        rpie.calibrate(matern(x, y), method=QUICK).sample(x, groups=labels)
    calibrated = rpie.calibrate(matern(x, y), method=QUICK, groups=labels)
    with pytest.raises(ValueError, match="must have 60 labels"):
        calibrated.sample(x, groups=labels[:30])
    with pytest.raises(ValueError, match="Leave out groups or latent"):
        calibrated.sample(x, groups=labels, latent=True)


def few_rows(kind):
    if kind == "outputs":
        return rpie.calibrate(
            several_models.kronecker(*several_models.simulate(20, 0)).double(), method="scale"
        )
    options = {"num_neighbors": 10} if kind == "neighbours" else {}
    return rpie.calibrate(matern(*data(40), 0.2, noise=0.04), method="scale", **options)


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.parametrize("kind", ["dense", "neighbours", "outputs"])
def test_draws_in_cells_have_the_margins_and_the_totals_of_exact_ones(kind, latent, monkeypatch):
    calibrated, x = few_rows(kind), data(400, seed=1)[0]
    exact = calibrated.sample(x, 3000, latent=latent)
    for name, value in (("MOST_VALUES", 300), ("_CELL_VALUES", 60), ("_FIRST_ANCHORS", 120)):
        monkeypatch.setattr(draws, name, value)
    in_cells = calibrated.sample(x, 3000, latent=latent)
    torch.testing.assert_close(in_cells.std(0), exact.std(0), atol=0, rtol=0.12)
    for members in (x[:, 0] >= 0, (x - 0.5).norm(dim=1) < 0.2):
        torch.testing.assert_close(
            *(each[:, members].sum(1).std(0) for each in (in_cells, exact)), atol=0, rtol=0.1
        )


def test_many_points_need_no_matrix_of_their_size():
    calibrated, x = few_rows("dense"), data(9000, seed=1)[0]
    with Largest() as largest:
        assert calibrated.sample(x, 5).shape == (5, 9000)
    assert largest.size < 1000**2


def test_a_draw_stays_within_the_largest_error_or_twice_the_bounds():
    x, f = data(100, noise=0)
    model = matern(x, (f + 0.8 * torch.randn_like(f)).exp(), noise=5.0)
    calibrated, largest = rpie.calibrate(model), (model.train_targets - rpie.loo(model).mean).abs().max()
    median, upper = calibrated.quantile(x, [0.5, 0.95]).T
    furthest = calibrated.sample(x, 20_000).amax(0) - median
    assert (
        furthest <= (2 * (upper - median)).clamp_min(largest) + 1e-9
    ).all() and furthest.min() > 0.9 * largest
