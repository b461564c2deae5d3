import pandas
import pytest
import torch
from botorch.models import SingleTaskMultiFidelityGP
from zoo import bounds, data, matern

import gpytorch_rpie as rpie


def labelled(n, seed):
    """Two labels. The noise is loud where both are 1."""
    x = data(n, 3, seed)[0]
    x[:, 1:] = (x[:, 1:] > 0.5).double()
    size = 0.1 + 0.5 * x[:, 1] * x[:, 2]
    return x, (5 * x[:, 0]).sin() + size * torch.randn(n, generator=torch.Generator().manual_seed(seed + 1))


def coverage(calibrated, x, y):
    lower, upper = bounds(calibrated, x)
    return ((lower <= y) & (y <= upper)).double().mean()


def advice(calibrated):
    return [note for note in calibrated.report.notes if "differs beyond chance" in note]


@pytest.mark.parametrize("method", ["scale", "jackknife+"])
def test_each_combination_of_several_columns_is_covered(method, tmp_path):
    model, (x, y) = matern(*labelled(300, 0), noise=0.1), labelled(1500, 2)
    calibrated = rpie.calibrate(model, 0.9, method=method, strata=[1, 2])
    assert [each.label for each in calibrated.report.strata] == ["0 / 0", "0 / 1", "1 / 0", "1 / 1"]
    for key in range(4):
        rows = 2 * x[:, 1] + x[:, 2] == key
        assert 0.82 < coverage(calibrated, x[rows], y[rows]) < 0.98
    calibrated.save(tmp_path / "strata.pt")
    torch.testing.assert_close(bounds(rpie.load(tmp_path / "strata.pt", model), x), bounds(calibrated, x))


def test_a_combination_that_was_never_seen_is_outside():
    x, y = labelled(120, 0)
    seen = x[:, 1] * x[:, 2] == 0
    calibrated = rpie.calibrate(matern(x[seen], y[seen], 20.0), 0.8, method="jackknife+", strata=(1, 2))
    assert calibrated.outside(x)[~seen].all() and calibrated.outside(x)[seen].double().mean() < 0.2


def test_a_list_that_makes_no_sense_is_refused():
    model = matern(*labelled(40, 0))
    with pytest.raises(ValueError, match="each input column once"):
        rpie.calibrate(model, strata=[1, -2])
    with pytest.raises(ValueError, match="together have 40 values"):
        rpie.calibrate(model, strata=[0, 1])
    with pytest.raises(TypeError, match="or a list of them"):
        rpie.calibrate(model, strata=[1, 0.5])


@pytest.mark.parametrize("truncated", [True, False])
def test_a_discrete_fidelity_is_a_stratum_unless_the_user_says_otherwise(truncated):
    def labels(x, **options):
        model = SingleTaskMultiFidelityGP(x, y[:, None], data_fidelities=[-1], linear_truncated=truncated)
        return [each.label for each in rpie.calibrate(model, method="scale", **options).report.strata]

    x, y = labelled(60, 0)
    assert labels(x) == ["0", "1"]
    assert labels(x, strata=[]) == labels(data(60, 3)[0]) == []


def test_the_report_names_an_uneven_column_and_its_remedy_works():
    x, y = labelled(300, 0)
    table = pandas.DataFrame({"depth": x[:, 0], "site": ["north", "south"] * 150, "wet": x[:, 1] * x[:, 2]})
    rpie.fit(model := rpie.KrigingGP(table, y))
    (note,) = advice(rpie.calibrate(model, method="scale"))
    assert "column 'wet'" in note and "Pass strata='wet' " in note
    (note,) = advice(rpie.calibrate(model, method="scale", strata="site"))
    assert "Pass strata=['site', 'wet'] " in note
    mended = rpie.calibrate(model, method="scale", strata=["site", "wet"])
    assert not advice(mended) and mended.report.strata[-1].label == "south / 1"
    assert all(0.85 < each.after[0.95] - each.after[0.05] < 0.97 for each in mended.report.strata)


@pytest.mark.filterwarnings("ignore:.*stand far apart")
def test_chance_seldom_names_a_column_even_where_groups_miss_together():
    named = 0
    for seed in range(20):
        generator, groups = torch.Generator().manual_seed(seed), torch.arange(200) // 10
        x = torch.randint(3, (20, 6), generator=generator).double()[groups]
        x[:, 0] = torch.rand(200, generator=generator)
        y = torch.randn(20, generator=generator).double()[groups] + 0.1 * x[:, 0]
        named += bool(advice(rpie.calibrate(matern(x, y), method=rpie.Scale(False), groups=groups)))
    assert named <= 2
