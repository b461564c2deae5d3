"""Data and models as people hold them."""

import copy
import io

import numpy as np
import pandas
import polars
import pytest
import torch
from gpytorch import kernels
from zoo import GP, QUICK, bounds, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie import plots
from gpytorch_rpie.errors import FileFormatError

X, Y = data(60)
SITES = np.array(["<b>north</b>", "south $a_$", "west"])[np.arange(60) % 3]
FRAME = pandas.DataFrame(
    {"depth": X[:, 0].numpy(), "site": SITES, "wet": (X[:, 1] > 0.5).numpy(), "count": np.arange(60) % 7}
)
NUMBERS = np.column_stack([X[:, 0], np.arange(60) % 3, X[:, 1] > 0.5, np.arange(60) % 7])


def calibrate(x, **options):
    return rpie.calibrate(rpie.KrigingGP(x, Y, **options), 0.8, method=QUICK)


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: pandas.read_csv(io.StringIO(frame.to_csv(index=False))),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype({"site": pandas.CategoricalDtype(["west", "unused", *SITES[:2]])}),
        lambda frame: polars.read_csv(io.StringIO(frame.to_csv(index=False))),
        lambda frame: polars.DataFrame(frame.to_dict("list")).cast({"site": polars.Categorical}),
    ],
)
def test_a_frame_gives_what_its_numbers_give(form, tmp_path):
    expected = bounds(calibrate(NUMBERS, categorical=[1]), NUMBERS)
    calibrate(form(FRAME)).save(tmp_path / "saved.pt")
    loaded = rpie.load(tmp_path / "saved.pt")
    shuffled = FRAME.assign(note="ignored", day=pandas.Timestamp(0))[
        ["note", "count", "wet", "day", "site", "depth"]
    ]
    torch.testing.assert_close(bounds(loaded, shuffled), expected)
    torch.testing.assert_close(bounds(loaded, form(FRAME[FRAME.site == "west"])), expected[:, 2::3])


def test_dummies_names_and_text_labels():
    dummies = pandas.get_dummies(FRAME)
    floats = dummies.to_numpy(float)
    torch.testing.assert_close(bounds(calibrate(dummies), dummies), bounds(calibrate(floats), floats))
    torch.testing.assert_close(
        bounds(calibrate(FRAME, categorical=["count"]), FRAME),
        bounds(calibrate(NUMBERS, categorical=[1, 3]), NUMBERS),
    )
    model, runs = rpie.KrigingGP(FRAME, pandas.Series(Y.numpy()).convert_dtypes()), np.arange(60) // 2
    torch.testing.assert_close(
        *(rpie.loo(model, groups=g).z for g in (pandas.Series([f"run {r}" for r in runs]), runs))
    )
    torch.testing.assert_close(
        model.eval()(FRAME[["wet", "site", "count", "depth"]][:5]).mean, model(NUMBERS[:5]).mean
    )


def test_an_unseen_category_is_new_and_cautious():
    calibrated, rows = calibrate(FRAME), FRAME[:1]
    assert bounds(calibrated, rows.assign(site="east")).diff(dim=0) > bounds(calibrated, rows).diff(dim=0)


@pytest.mark.parametrize(
    ("change", "message", "in_training"),
    [
        (lambda f: f.drop(columns="wet"), "lacks the column 'wet'", False),
        (lambda f: f.rename(columns={"wet": "Wet "}), "Rename 'Wet '", False),
        (lambda f: f.assign(depth=f.depth.mask(f.index == 4)), "'depth'.*row 4", True),
        (lambda f: f.assign(site=f.site.mask(f.index == 4)), "'site'.*row 4", True),
        (lambda f: f.convert_dtypes().assign(wet=lambda g: g.wet.mask(g.index == 4)), "'wet'.*row 4", True),
        (lambda f: f.assign(depth=pandas.date_range("2020", periods=60)), "'depth'.*dates", False),
        (
            lambda f: f.assign(depth=[f"{1 + i % 28:02}/01/2020" for i in range(60)]),
            "'depth'.*(dates|text)",
            True,
        ),
        (
            lambda f: f.assign(depth=[f"{v:.2f}".replace(".", ",") for v in f.depth]),
            "'depth'.*decimal=",
            True,
        ),
        (lambda f: f.assign(site=f.site.mask(f.index == 2, "West ")), "'site'.*case or spaces", True),
        (lambda f: f.assign(site=1), "'site'.*held text", False),
        (lambda f: pandas.concat([f, f[["wet"]]], axis=1), "several columns named 'wet'", True),
    ],
)
def test_a_flawed_frame_names_the_column_and_the_cause(change, message, in_training):
    with pytest.raises(ValueError, match=message):
        calibrate(FRAME).interval(change(FRAME))
    if in_training:
        with pytest.raises(ValueError, match=message):
            rpie.KrigingGP(change(FRAME), Y)


def test_the_users_text_stays_text():
    calibrated = rpie.calibrate(rpie.KrigingGP(FRAME, Y), 0.8, method=QUICK, strata="site")
    html = calibrated.report._repr_html_()
    assert html.count("<table>") == 2 and "&lt;b&gt;north" in html and "<b>" not in html
    assert "<b>north</b>" in str(calibrated.report)
    ax = plots.coverage_along(FRAME.site.rename("$x_$"), Y, *calibrated.interval(FRAME))
    ax.figure.canvas.draw()  # as a formula, these labels would not parse
    assert [label.get_text() for label in ax.get_xticklabels()] == sorted(set(SITES))


@pytest.fixture
def one_rank(tmp_path):
    torch.distributed.init_process_group("gloo", (tmp_path / "meeting").as_uri(), world_size=1, rank=0)
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.parametrize(
    "wrap",
    [
        torch.nn.DataParallel,
        torch.nn.parallel.DistributedDataParallel,
        torch.compile,
        lambda m: torch.compile(torch.nn.DataParallel(m)),
    ],
)
@pytest.mark.usefixtures("one_rank")
@pytest.mark.filterwarnings("ignore:The chains")
def test_a_wrapped_model_works_in_every_call(wrap, tmp_path):
    def build(inner=lambda network: network):
        torch.manual_seed(0)
        return matern(X, Y, features=inner(torch.nn.Linear(2, 2)))

    bare, wrapped = build(), wrap(build(wrap))
    assert rpie.fit(bare, max_iterations=60) == rpie.fit(wrapped, max_iterations=60)
    assert rpie.loo(wrapped).z.equal(rpie.loo(bare).z)
    rpie.calibrate(wrapped, method=QUICK).save(tmp_path / "saved.pt")
    for model in (bare, wrapped):
        torch.testing.assert_close(
            bounds(rpie.load(tmp_path / "saved.pt", model), X), bounds(rpie.calibrate(bare, method=QUICK), X)
        )
    assert rpie.sample_posterior(wrapped, num_samples=4, warmup=1, chains=1).samples


def test_the_state_dict_carries_the_calibration_through_a_parent(tmp_path):
    def parent(model):
        return torch.nn.ModuleDict(
            {"head": torch.nn.Linear(1, 1), "bounds": rpie.calibrate(model, method=QUICK)}
        )

    source, target = parent(matern(X, Y)), parent(matern(*data(45, seed=3), 0.2))
    kept = copy.deepcopy(target)
    torch.save(source.state_dict(), tmp_path / "state.pt")
    target.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    torch.testing.assert_close(bounds(target["bounds"], X), bounds(source["bounds"], X))
    before = bounds(kept["bounds"], X)
    with pytest.warns(rpie.RPIEWarning, match="holds no calibration"):
        kept.load_state_dict(
            {name: value for name, value in source.state_dict().items() if name.startswith("head")}
        )
    assert bounds(kept["bounds"], X).equal(before) and not torch.allclose(before, bounds(source["bounds"], X))
    with pytest.raises(FileFormatError, match="another architecture"):
        parent(GP(X, Y, kernels.ScaleKernel(kernels.RBFKernel())).double()).load_state_dict(
            source.state_dict()
        )


def test_a_kriging_state_brings_its_own_columns():
    source, target = (
        calibrate(FRAME),
        calibrate(FRAME.assign(site=np.arange(60) % 2 * 1.5).astype({"site": "category"})),
    )
    target.load_state_dict(source.state_dict())
    torch.testing.assert_close(bounds(target, FRAME), bounds(source, FRAME))


def test_the_report_names_the_columns_of_a_grid_and_categories_make_none():
    rng = np.random.default_rng(0)
    table = pandas.DataFrame(
        {"depth": rng.uniform(size=90), "site": rng.choice(["a", "b"], 90), "dose": rng.choice([1, 2, 5], 90)}
    )

    def grid_notes(columns):
        model = rpie.KrigingGP(table[columns], rng.normal(size=90))
        return [note for note in rpie.calibrate(model, method="jackknife+").report.notes if "grid" in note]

    assert grid_notes(["depth", "site"]) == []
    assert grid_notes(["depth", "site", "dose"])[0].endswith("only some values are: dose.")
