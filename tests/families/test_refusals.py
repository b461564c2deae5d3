"""A refusal names the true cause, and what it advises works."""

import gpytorch
import numpy as np
import pandas
import pytest
import torch
from botorch.models import HigherOrderGP, KroneckerMultiTaskGP, ModelListGP, SingleTaskGP
from gpytorch import kernels
from zoo import GP, QUICK, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie.errors import NotEnoughMemoryError
from gpytorch_rpie.runtime import memory

(X, Y), HELD = data(40), data(200, seed=1)


class Shifted(GP):
    """Its posterior is not the one that its prior implies, so it needs a holdout."""

    def __call__(self, x):
        return super().__call__(x) + (0.0 if self.training else 0.1)


def test_a_holdout_only_model_says_what_runs_and_reports_the_holdouts_effect():
    model = Shifted(X, Y).double()
    for method in ("rpie", "jackknife+"):
        with pytest.raises(rpie.UnsupportedModelError, match="Leave method out"):
            rpie.calibrate(model, method=method, holdout=HELD)
    for option in ({"method": "scale"}, {"groups": torch.arange(40) // 2}, {"trend": "linear"}):
        with pytest.warns(rpie.RPIEWarning, match=f"{next(iter(option))}= can have no effect"):
            rpie.calibrate(model, holdout=HELD, **option)
    # Without a local width the whole holdout sets the bounds, so their shares are the levels.
    calibrated = rpie.calibrate(model, holdout=HELD, method=rpie.RPIEPlus(local_width=False))
    for level, bound in zip((0.05, 0.95), calibrated.interval(HELD[0]), strict=True):
        row = calibrated.report[level]
        assert row.loo_coverage == pytest.approx((HELD[1] <= bound).double().mean().item(), abs=0.006)
        assert row.loo_coverage == pytest.approx(level, abs=0.01) and row.loo_coverage_before in (0, 1)


def test_a_holdout_only_model_that_cannot_fit_is_refused_unless_it_has_low_rank(monkeypatch):
    monkeypatch.setenv(memory.OVERRIDE, "0.005")
    x, y = data(700)
    with pytest.raises(NotEnoughMemoryError, match=r"own prediction from 700 rows.*fewer rows"):
        rpie.calibrate(NoiseModelled(x, y, kernels.MaternKernel()).double(), holdout=HELD)
    for model in (NoiseModelled(X, Y, kernels.MaternKernel()), NoiseModelled(x, y, kernels.RFFKernel(8, 2))):
        assert rpie.calibrate(model.double(), holdout=HELD).report.method == "holdout"


class NoiseModelled(GP):
    """A second GP predicts its noise, so no row can be left out."""

    def __init__(self, x, y, kernel):
        noise = gpytorch.likelihoods.HeteroskedasticNoise(GP(X, Y))
        super().__init__(x, y, kernel, likelihood=gpytorch.likelihoods._GaussianLikelihoodBase(noise))


def test_the_allocators_failure_is_not_blamed_on_the_model():
    class Greedy(GP):
        def forward(self, x):
            return super().forward(x + torch.empty(2**55)[0])

    with pytest.raises(NotEnoughMemoryError, match="ran out of memory"):
        rpie.calibrate(Greedy(X, Y))


def test_members_with_different_columns_are_refused_at_once_unless_a_frame_names_them():
    members = SingleTaskGP(X, Y[:, None]), SingleTaskGP(X[:, :1], Y[:, None])
    with pytest.raises(ValueError, match=r"same columns.*\[2, 1\].*by itself"):
        rpie.calibrate(ModelListGP(*members), method=QUICK)
    assert rpie.calibrate(members[1], method=QUICK).predict(X[:3, :1]).shape == (3,)
    frame = pandas.DataFrame({"a": X[:, 0], "b": X[:, 1], "k": np.arange(40) % 2})
    members = rpie.KrigingGP(frame, Y), rpie.KrigingGP(frame[["k", "a"]], Y)
    options = {"coverage": 0.5, "method": "jackknife+", "strata": "k"}
    together = rpie.calibrate(gpytorch.models.IndependentModelList(*members), **options).interval(frame)
    torch.testing.assert_close(
        together.upper[:, 1], rpie.calibrate(members[1], **options).interval(frame).upper
    )


@pytest.mark.filterwarnings("ignore:.*untrained")
def test_times_that_float32_collapses_name_the_precision_and_both_remedies_work():
    x, y = data(300, 1)
    seconds = 1.7e9 + 3600 * x
    for inputs in (seconds.float(), torch.column_stack([seconds.float(), x])):
        with pytest.warns(rpie.RPIEWarning, match="column 0 has lost its precision.*300 values fall on 29"):
            rpie.loo(rpie.KrigingGP(inputs, y))
    for inputs in (seconds, (seconds - 1.7e9).float()):
        rpie.loo(rpie.KrigingGP(inputs, y))
    with pytest.warns(rpie.RPIEWarning, match="twins"):
        rpie.loo(matern((2**23 + 9 * x).round(), y))


def test_an_array_of_outputs_is_refused_without_advice_to_hold_out():
    y = torch.stack([Y, -Y, Y.square(), Y.exp()], 1)
    with pytest.raises(rpie.UnsupportedModelError, match=r"form an array.*KroneckerMultiTaskGP\.$"):
        rpie.calibrate(HigherOrderGP(X, y.view(-1, 2, 2)))
    assert rpie.loo(KroneckerMultiTaskGP(X, y)).z.shape == y.shape
