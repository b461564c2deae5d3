"""Fisher scoring, on likelihoods whose optimum is known."""

import math

import torch

from gpytorch_rpie.errors import FactorisationError
from gpytorch_rpie.families.neighbours.descent import minimise_by_scoring


def minimum_of(loss, information, start, iterations=50):
    def function(point):
        value = loss(point := point.detach().requires_grad_())
        return value.detach(), torch.autograd.grad(value, point)[0]

    start = torch.tensor(start, dtype=torch.float64)
    return minimise_by_scoring(function, information, start, iterations=iterations, tolerance=1e-3)


def test_it_follows_a_narrow_ridge_in_few_steps_even_if_the_information_is_off():
    H = torch.tensor([[1e6 + 1, -1e6], [-1e6, 1e6 + 1]], dtype=torch.float64)
    found = minimum_of(lambda u: u @ H @ u / 2, lambda u: H / 3, [5.0, 4.0])
    assert found.converged and found.value < 0.01 and found.evaluations < 15
    assert not minimum_of(lambda u: u @ H @ u / 2, lambda u: H, [5.0, 4.0], iterations=1).converged


def test_a_variance_on_its_way_to_zero_stops_while_it_still_has_a_gradient():
    found = minimum_of(lambda u: 100 * u.exp().log1p().sum(), lambda u: 200 * u.sigmoid()[None] ** 2, [0.0])
    assert found.converged and found.value < 0.01 and found.point > -16


def test_a_wall_is_no_minimum():
    def loss(u):
        if u < 1:
            raise FactorisationError("singular")
        return u.square().sum()

    found = minimum_of(loss, lambda u: 2 * torch.eye(1).double(), [4.0])
    assert not found.converged and math.isclose(found.value, 1, abs_tol=0.02)
