"""Random combinations of models and options are refused by name, or keep the invariants."""

import pytest
from crossing import ONE_OUTPUT, OPTIONS, SEVERAL_OUTPUTS, Combination, Trial, check, combination

import gpytorch_rpie as rpie

COMBINATIONS = list(map(combination, range(20_008, 20_032)))
# Chance may leave these out, and a package that refused everything would pass the rest.
ACCEPTED = [
    Combination("kriging", ("order", "strata", "support", "num_neighbors", "noise"), 0),
    Combination("list", ("strata", "support", "groups", "joint"), 0),
    Combination("batch", ("groups", "holdout", "joint", "noise"), 0),
]


@pytest.mark.parametrize("each", COMBINATIONS, ids=str)
def test_a_combination_is_refused_by_name_or_keeps_the_invariants(each):
    check(each)


@pytest.mark.parametrize("each", ACCEPTED, ids=str)
def test_options_that_go_together_are_accepted(each):
    assert check(each)


def test_the_combinations_hold_every_kind_and_every_option():
    assert {each.kind for each in COMBINATIONS} == {*ONE_OUTPUT, *SEVERAL_OUTPUTS}
    assert {option for each in COMBINATIONS for option in each.options} == set(OPTIONS)


def test_an_error_from_outside_the_package_is_no_refusal(monkeypatch):
    def fails(*arguments, **options):
        raise ValueError("order= is named, but not by the package")

    monkeypatch.setattr(rpie, "calibrate", fails)
    with pytest.raises(ValueError, match="not by the package"):
        Trial(Combination("gpytorch", ("order",), 0), 30, 5, 1).calibrate()
