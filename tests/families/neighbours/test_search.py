"""The search for neighbours, against sorting every distance."""

import pytest
import torch

from gpytorch_rpie.families.neighbours.search import ABSENT, Search, tie_ranks


def designs(name):
    if name == "grid":
        return torch.cartesian_prod(*2 * [torch.arange(17.0).double()]) * 0.1 + 100
    if name == "repeats":
        return torch.rand(4, 2).double().repeat(75, 1)
    return torch.randn(300, {"plane": 2, "many inputs": 30}[name]).double()


@pytest.mark.parametrize("name", ["plane", "grid", "repeats", "many inputs"])
@pytest.mark.parametrize("hides", ["itself", "later rows", "a half"])
def test_the_nearest_visible_rows_are_found_and_ties_go_to_the_first_listed(name, hides):
    x = designs(name)
    listed, rows = torch.randperm(len(x)), torch.arange(len(x))
    hidden = {"itself": torch.eq, "later rows": torch.le, "a half": lambda a, b: a // 150 == b // 150}[hides]
    squares = (x[:, None] - x[listed]).square().sum(-1).round(decimals=9)
    squares, places = squares.masked_fill(hidden(rows[:, None], listed), torch.inf).sort(dim=1, stable=True)
    expected = listed[places].masked_fill(squares.isinf(), ABSENT)[:, :10]
    assert Search(x, listed).nearest(x, 10, hidden).equal(expected)


def test_ties_are_ranked_alike_in_any_order_of_the_rows():
    x, y, shuffle = designs("repeats"), torch.randn(300, 1).double(), torch.randperm(300)
    assert tie_ranks(x[shuffle], y[shuffle]).equal(tie_ranks(x, y)[shuffle])


@pytest.mark.parametrize("values", [torch.arange(4000.0), torch.arange(4000.0) % 2])
def test_the_first_of_many_repeats_are_a_fair_sample_of_their_targets(values):
    first = tie_ranks(torch.zeros(4000, 1), values[:, None]).argsort()[:100]
    assert abs(values[first].mean() - values.mean()) < 3 * values.std() / 10
