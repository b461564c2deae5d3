"""Each message's advice, followed to the letter, succeeds."""

import io
import math

import numpy as np
import pandas
import pytest
import sparse_models
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import kernels, likelihoods
from torch.utils.data import DataLoader, TensorDataset
from zoo import GP, QUICK, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics, plots
from gpytorch_rpie.errors import RPIEError
from gpytorch_rpie.lightning import RPIECallback

(X, Y), HELD = data(40), data(60, seed=1)
FRAME = pandas.DataFrame({"a": X[:, 0].numpy(), "site": ["north", "south"] * 20})
ROWS = TensorDataset(*HELD)
NOISE = torch.linspace(0.01, 0.05, 40).double()
GAP = Y.index_fill(0, torch.tensor([3]), math.nan)
LIKELIHOOD = likelihoods.GaussianLikelihood().double()


def calibrate(model=None, **options):
    return rpie.calibrate(matern(X, Y) if model is None else model, **{"method": "jackknife+"} | options)


def from_frame(frame=FRAME, **options):
    return calibrate(rpie.KrigingGP(frame, Y, **options))


def read(text, **options):
    return pandas.read_csv(io.StringIO(text), sep="|", **options)


def variational(called=True, **options):
    model = sparse_models.SVGP(X[:8].clone()).double()
    if called:
        model(X)
    return rpie.calibrate(model, **{"likelihood": LIKELIHOOD, "data": (X, Y)} | options)


def without_data(restored):
    model = GP(None, None).double()
    if restored:
        model.set_train_data(X, Y, strict=False)
    return model


def with_stale_inputs(retrained):
    model = SingleTaskGP(5 * X, Y[:, None], input_transform=Normalize(2)).eval()
    (model.train() if retrained else model).set_train_data(3 * X.flip(0), model.train_targets.flip(0))
    return model


class Centred(GP):
    def __init__(self, stored):
        super().__init__(X, Y)
        self.register_buffer("middle", X.mean(0) if stored else None)

    def forward(self, x):
        return super().forward(x * (x.mean(0) if self.middle is None else self.middle))


def reloaded(model, tmp_path, /, **options):
    rpie.calibrate(model, method="jackknife+").save(tmp_path / "saved.pt")
    return rpie.load(tmp_path / "saved.pt", **options)


def basis(x):
    return x[:, :1]


FLAGGED = torch.column_stack([X, torch.arange(40) % 2])
TWO = SingleTaskGP(X[:, :1], torch.column_stack([Y, -Y]))
COMMAS = FRAME.to_csv(index=False, sep="|", decimal=",")
THOUSANDS = FRAME.assign(a=[f"{1e5 * a:,.1f}" for a in FRAME.a]).to_csv(index=False, sep="|")
DASHES = FRAME.assign(a=FRAME.a.mask(FRAME.index == 3)).to_csv(index=False, sep="|", na_rep="-")
DICTIONARIES = [{"x": x, "y": y} for x, y in ROWS]

# The advice, a call that draws it, and the same call once the advice is followed.
CASES = [
    ("decimal=", lambda: from_frame(read(COMMAS)), lambda: from_frame(read(COMMAS, decimal=","))),
    ("thousands=", lambda: from_frame(read(THOUSANDS)), lambda: from_frame(read(THOUSANDS, thousands=","))),
    (
        "na_values=",
        lambda: from_frame(read(DASHES)),
        lambda: from_frame(read(DASHES, na_values="-").fillna(0.5)),
    ),
    ("in categorical=", lambda: from_frame(read(COMMAS)), lambda: from_frame(read(COMMAS), categorical="a")),
    (
        "Convert it, or read",
        lambda: from_frame().predict(read(COMMAS)),
        lambda: from_frame().predict(read(COMMAS, decimal=",")),
    ),
    (
        "Rename 'A'",
        lambda: from_frame().predict(FRAME.rename(columns={"a": "A"})),
        lambda: from_frame().predict(FRAME),
    ),
    ("give a data frame to KrigingGP", lambda: from_frame(FRAME.to_numpy()), from_frame),
    (
        "Use numbers",
        lambda: from_frame(X.round(), categorical=["a"]),
        lambda: rpie.KrigingGP(X.round(), Y, categorical=[0]),
    ),
    (
        "Encode it",
        lambda: from_frame(X, categorical=[0]),
        lambda: rpie.KrigingGP((3 * X).round(), Y, categorical=[0]),
    ),
    (
        "shift the targets",
        lambda: from_frame(transform="log"),
        lambda: rpie.KrigingGP(X, Y + 3, transform="log"),
    ),
    (
        'Use "log"',
        lambda: rpie.KrigingGP(X, Y + 3, transform="auto", noise=0.1),
        lambda: rpie.KrigingGP(X, Y + 3, transform="log", noise=0.1),
    ),
    ("Drop or impute", lambda: calibrate(GP(X, GAP)), lambda: calibrate(matern(X, GAP.nan_to_num(0)))),
    (
        "Squeeze or transpose",
        lambda: calibrate(GP(X, Y[:, None])),
        lambda: calibrate(GP(X, Y[:, None].squeeze())),
    ),
    ("set_train_data", lambda: calibrate(without_data(False)), lambda: calibrate(without_data(True))),
    ("model.train", lambda: calibrate(with_stale_inputs(False)), lambda: calibrate(with_stale_inputs(True))),
    ("as buffers", lambda: calibrate(Centred(False).double()), lambda: calibrate(Centred(True).double())),
    (
        "collate_fn",
        lambda: calibrate(holdout=DataLoader(DICTIONARIES, 8)),
        lambda: calibrate(
            holdout=DataLoader(
                DICTIONARIES,
                8,
                collate_fn=lambda rows: [torch.stack([row[key] for row in rows]) for key in "xy"],
            )
        ),
    ),
    (
        "DataLoader itself",
        lambda: variational(data=iter(DataLoader(ROWS, 8))),
        lambda: variational(data=DataLoader(ROWS, 8)),
    ),
    (r"as data=\(x, y\)", lambda: variational(data=None), variational),
    ("or pass holdout=", lambda: variational(data=None), lambda: variational(data=None, holdout=HELD)),
    ("as likelihood=", lambda: variational(likelihood=None), variational),
    ("Train it first", lambda: variational(called=False), variational),
    ('trend must be "none"', lambda: variational(trend="linear"), lambda: variational(trend="none")),
    (
        r"groups= needs data=\(x, y\)",
        lambda: variational(data=DataLoader(ROWS, 8), groups=np.arange(60) // 2),
        lambda: variational(data=HELD, groups=np.arange(60) // 2),
    ),
    (
        'Use method="rpie\\+" or "scale"',
        lambda: variational(method="rpie"),
        lambda: variational(method="scale"),
    ),
    ("holds its own data, so leave it out", lambda: calibrate(data=HELD), calibrate),
    ("is another. Leave it out", lambda: calibrate(likelihood=LIKELIHOOD), calibrate),
    (
        "Pass the column's number",
        lambda: calibrate(matern(FLAGGED, Y), strata="k"),
        lambda: calibrate(matern(FLAGGED, Y), strata=2),
    ),
    ("Bin it", lambda: calibrate(strata=0), lambda: calibrate(matern(FLAGGED, Y), strata=2)),
    (
        "make it an input",
        lambda: calibrate(strata=FLAGGED[:, 2]),
        lambda: calibrate(matern(FLAGGED, Y), strata=-1),
    ),
    ("give the support in the units", lambda: calibrate(support=(0, 1)), lambda: calibrate(support=(-3, 3))),
    (
        "Pass it as noise=",
        lambda: calibrate(matern(X, Y, noise=NOISE)).interval(X),
        lambda: calibrate(matern(X, Y, noise=NOISE)).interval(X, noise=0.1),
    ),
    (
        r"holdout=\(x, y, noise\)",
        lambda: calibrate(matern(X, Y, noise=NOISE), holdout=HELD),
        lambda: calibrate(matern(X, Y, noise=NOISE), holdout=TensorDataset(*HELD, HELD[0][:, 0] / 20)),
    ),
    ("Leave the noise out", lambda: calibrate().interval(X, noise=0.1), lambda: calibrate().interval(X)),
    ("as 0.95", lambda: calibrate(coverage=80), lambda: calibrate(coverage=0.8)),
    (
        "one of them as coverage=",
        lambda: calibrate(coverage=[0.5, 0.8]).interval(X),
        lambda: calibrate(coverage=[0.5, 0.8]).interval(X, coverage=0.5),
    ),
    (
        "Ask for it in calibrate",
        lambda: calibrate().loo_interval(0.5),
        lambda: calibrate(coverage=0.5).loo_interval(0.5),
    ),
    (
        'Calibrate with method="rpie\\+"',
        lambda: calibrate(matern(X, Y, noise=1e-3), method="rpie").cdf(X, Y),
        lambda: calibrate(matern(X, Y, noise=1e-3), method=QUICK).cdf(X, Y),
    ),
    ("Squeeze them", lambda: metrics.q2(Y, Y[None]), lambda: metrics.q2(Y, Y[None].squeeze())),
    ("Drop those points", lambda: metrics.q2(GAP, Y), lambda: metrics.q2(GAP[4:], Y[4:])),
    (
        "Pass predictor.cdf",
        lambda: plots.pit_histogram(Y),
        lambda: plots.pit_histogram(calibrate().cdf(*HELD)),
    ),
    (
        "with output=",
        lambda: plots.band(calibrate(TWO), X[:, 0]),
        lambda: plots.band(calibrate(TWO), X[:, 0], output=1),
    ),
    ('"train", "validation"', lambda: RPIECallback(data="val"), lambda: RPIECallback(data="validation")),
]


@pytest.mark.filterwarnings("ignore::gpytorch_rpie.RPIEWarning")
@pytest.mark.parametrize(("advice", "wrong", "advised"), CASES, ids=[case[0] for case in CASES])
def test_the_advice_of_an_error_works(advice, wrong, advised):
    with pytest.raises((ValueError, TypeError, RPIEError), match=advice):
        wrong()
    assert advised() is not None


def test_the_advice_of_load_works(tmp_path):
    for model, advice, options in (
        (matern(X, Y), "Pass model=", {"model": GP(*HELD).double()}),
        (rpie.KrigingGP(X, Y, trend=basis), "as trend=", {"trend": basis}),
        (
            rpie.KrigingGP(X, Y, kernel=kernels.RQKernel()),
            "Pass model=",
            {"model": rpie.KrigingGP(*HELD, kernel=kernels.RQKernel())},
        ),
    ):
        with pytest.raises(ValueError, match=advice):
            reloaded(model, tmp_path)
        torch.testing.assert_close(
            reloaded(model, tmp_path, **options).predict(X), calibrate(model).predict(X)
        )


def test_the_advice_of_a_warning_silences_it():
    unscaled = GP(5000 * X, Y, kernels.ScaleKernel(kernels.RBFKernel())).double()
    with pytest.warns(rpie.RPIEWarning, match="or call fit"):
        rpie.loo(unscaled)
    rpie.fit(unscaled)
    rpie.loo(unscaled)
    with pytest.warns(rpie.RPIEWarning, match="more, smaller groups"):
        calibrate(groups=np.arange(40) // 20)
    calibrate(groups=np.arange(40) // 2)
    twice, groups = (X.repeat(2, 1), Y.repeat(2)), np.arange(80) % 40
    with pytest.warns(rpie.RPIEWarning, match="some noise"):
        rpie.loo(matern(*twice, noise=0), groups=groups)
    assert rpie.loo(matern(*twice), groups=groups).jitter == rpie.loo(matern(X, Y, noise=0)).jitter == 0
