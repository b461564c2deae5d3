import copy
import importlib
import math
import sys

import gpytorch
import numpy as np
import pandas
import pytest
import several_models
import sparse_models
import torch
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Normalize, Standardize
from torch.utils.data import DataLoader, TensorDataset
from zoo import GP, QUICK, bounds, data

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics
from gpytorch_rpie.calibration.api import METHODS
from gpytorch_rpie.errors import FileFormatError
from gpytorch_rpie.extending import Scheme
from gpytorch_rpie.lightning import RPIECallback, load_calibrated

(X, Y), (VAL_X, VAL_Y) = ((10 * x, 100 + 5 * y) for x, y in (data(40), data(50, seed=1)))
MODELS = {
    "gpytorch": lambda: rpie.KrigingGP(X, Y),
    "botorch": lambda: SingleTaskGP(X, Y[:, None], input_transform=Normalize(2)),
}


@pytest.fixture(params=["lightning.pytorch", "pytorch_lightning"])
def pl(request):
    return importlib.import_module(request.param)


def module_of(pl, gp, resets_mode=True):
    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.gp = gp

        def training_step(self, batch):
            if resets_mode:
                self.gp.train()
            likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(self.gp.likelihood, self.gp)
            # The random factor makes the weights depend on the global random state.
            return -likelihood(self.gp(*self.gp.train_inputs), self.gp.train_targets) * torch.rand(())

        def validation_step(self, batch):
            pass

        test_step = validation_step

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=0.1)

    return Module()


def loaders():
    return DataLoader(TensorDataset(X, Y), batch_size=40), DataLoader(
        TensorDataset(VAL_X, VAL_Y), batch_size=32
    )


def trainer_of(pl, folder, *callbacks, epochs=4):
    logger = pl.loggers.CSVLogger(folder)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "log_every_n_steps": 1}
    return pl.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=list(callbacks), logger=logger, **quiet)


def direct(gp, method=QUICK):
    return bounds(rpie.calibrate(gp, method=method), VAL_X)


@pytest.mark.parametrize("model", MODELS)
def test_a_run_is_calibrated_logged_saved_and_otherwise_unchanged(pl, model, tmp_path):
    callback, weights = RPIECallback(0.9, method=QUICK, every_n_epochs=2), []
    for callbacks in ([], [callback]):
        torch.manual_seed(0)
        module, trainer = module_of(pl, MODELS[model]()), trainer_of(pl, tmp_path, *callbacks)
        trainer.fit(module, *loaders())
        weights.append({name: value.tolist() for name, value in module.state_dict().items()})
    assert weights[0] == weights[1]
    expected = direct(module.gp)
    torch.testing.assert_close(bounds(callback.calibrated, VAL_X), expected)
    logged = {name: value.item() for name, value in trainer.callback_metrics.items()}
    assert logged["rpie_val_interval_score"] == pytest.approx(metrics.interval_score(VAL_Y, *expected))
    assert logged["rpie_val_coverage"] == pytest.approx(metrics.coverage(VAL_Y, *expected))
    assert logged["rpie_loo_width"] == pytest.approx(logged["rpie_val_width"], rel=0.3)
    assert "rpie_loo_coverage" in (tmp_path / "lightning_logs/version_1/metrics.csv").read_text()
    loaded = load_calibrated(trainer.checkpoint_callback.best_model_path, module_of(pl, MODELS[model]()))
    torch.testing.assert_close(bounds(loaded, VAL_X), expected)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("monitor", [None, "rpie_val_interval_score"])
def test_each_checkpoint_gives_the_calibration_of_its_own_weights(pl, model, monitor, tmp_path):
    keeper = pl.callbacks.ModelCheckpoint(
        tmp_path / "all", monitor=monitor, save_top_k=-1, save_weights_only=False
    )
    trainer_of(pl, tmp_path, RPIECallback(method=QUICK), keeper, epochs=3).fit(
        module_of(pl, MODELS[model]()), *loaders()
    )
    paths = sorted((tmp_path / "all").iterdir())
    assert len(paths) == 3
    for path in paths:
        module = module_of(pl, MODELS[model]())
        module.load_state_dict(torch.load(path)["state_dict"])
        torch.testing.assert_close(bounds(load_calibrated(path, MODELS[model]()), VAL_X), direct(module.gp))


def test_fit_validate_test_resume_and_stop_early(pl, tmp_path):
    module, callback = module_of(pl, MODELS["botorch"]()), RPIECallback([0.8, 0.9], method="scale")
    trainer = trainer_of(pl, tmp_path, callback, epochs=2)
    trainer.fit(module, *loaders())
    path, first = trainer.checkpoint_callback.best_model_path, bounds(callback.calibrated, VAL_X, 0.9)
    module.gp.likelihood.noise = X.new_tensor(0.5)
    assert trainer.validate(module, loaders()[1], verbose=False)[0]["rpie_val_width_80"] > 0
    assert not bounds(callback.calibrated, VAL_X, 0.9).equal(first)
    assert "rpie_test_coverage_90" in trainer.test(module, loaders()[1], verbose=False)[0]
    trainer_of(pl, tmp_path, callback, epochs=2).fit(module, *loaders(), ckpt_path=path)
    torch.testing.assert_close(bounds(callback.calibrated, VAL_X, 0.9), first)
    stopper = pl.callbacks.EarlyStopping("rpie_loo_width_90", min_delta=100, patience=1)
    trainer = trainer_of(pl, tmp_path, callback, stopper, epochs=50)
    trainer.fit(module, *loaders(), ckpt_path=path)
    assert trainer.current_epoch == 4
    torch.testing.assert_close(bounds(callback.calibrated, VAL_X, 0.9), direct(module.gp, "scale"))


def test_a_run_that_is_stopped_from_outside_is_calibrated(pl, tmp_path):
    callback, module = RPIECallback(method=QUICK), module_of(pl, MODELS["gpytorch"]())
    stopper = pl.callbacks.LambdaCallback(
        on_train_epoch_end=lambda trainer, _: setattr(trainer, "should_stop", True)
    )
    trainer = trainer_of(pl, tmp_path, callback, stopper)
    trainer.fit(module, loaders()[0])
    assert trainer.current_epoch == 1 and "rpie_loo_width" in trainer.callback_metrics
    torch.testing.assert_close(
        bounds(load_calibrated(trainer.checkpoint_callback.best_model_path), VAL_X), direct(module.gp)
    )


def test_a_failed_calibration_only_warns(pl, tmp_path):
    callback, module = RPIECallback(0.999, method="jackknife+"), module_of(pl, MODELS["gpytorch"]())
    trainer = trainer_of(pl, tmp_path, callback, pl.callbacks.EarlyStopping("rpie_val_width", patience=9))
    with pytest.warns(rpie.RPIEWarning, match="Calibration failed.*needs at least 999"):
        trainer.fit(module, *loaders())
    assert callback.calibrated is None and trainer.current_epoch == 4
    assert math.isfinite(
        torch.load(trainer.checkpoint_callback.best_model_path)["state_dict"][
            "gp.covar_module.raw_outputscale"
        ]
    )


def test_several_models_need_a_name(pl, tmp_path):
    module = module_of(pl, MODELS["gpytorch"]())
    module.other = GP(X, Y)
    with pytest.raises(ValueError, match=r"\['gp', 'other'\].*attribute="):
        trainer_of(pl, tmp_path, RPIECallback()).fit(module, loaders()[0])
    callback = RPIECallback(method=QUICK, attribute="gp")
    trainer_of(pl, tmp_path, callback).fit(module, loaders()[0])
    torch.testing.assert_close(bounds(callback.calibrated, VAL_X), direct(module.gp))


def test_inputs_that_lightning_leaves_transformed_draw_a_warning(pl, tmp_path):
    with pytest.warns(rpie.RPIEWarning, match="transforms them twice"):
        trainer_of(pl, tmp_path, RPIECallback(method=QUICK)).fit(
            module_of(pl, MODELS["botorch"](), False), *loaders()
        )


def test_weights_that_another_callback_replaces_get_their_own_calibration(pl, tmp_path):
    def stretch(weights):
        weights["gp.covar_module.base_kernel.raw_lengthscale"].add_(1)

    def in_checkpoint(trainer, module, checkpoint):
        checkpoint["state_dict"] = copy.deepcopy(checkpoint["state_dict"])
        stretch(checkpoint["state_dict"])

    averager = pl.callbacks.LambdaCallback(
        on_save_checkpoint=in_checkpoint, on_train_end=lambda _, m: stretch(m.state_dict())
    )
    holdout, method = (pandas.DataFrame(VAL_X.numpy()), pandas.Series(VAL_Y.numpy())), rpie.Scale(np.False_)
    callback, module = RPIECallback(method=method, holdout=holdout), module_of(pl, MODELS["gpytorch"]())
    trainer = trainer_of(pl, tmp_path, callback, averager)
    trainer.fit(module, loaders()[0])
    expected = bounds(rpie.calibrate(module.gp, method=method, holdout=holdout), X)
    for calibrated in (callback.calibrated, load_calibrated(trainer.checkpoint_callback.best_model_path)):
        torch.testing.assert_close(bounds(calibrated, X), expected)
    module.gp.set_train_data(X / 2)
    trainer.validate(module, loaders()[1], verbose=False)
    assert not torch.allclose(bounds(callback.calibrated, X), expected)


def test_batches_that_cannot_be_scored_only_warn(pl, tmp_path):
    gp = rpie.KrigingGP(X, Y, noise=1 + X[:, 0])
    trainer = trainer_of(
        pl, tmp_path, RPIECallback(method=QUICK), pl.callbacks.EarlyStopping("rpie_val_width", patience=9)
    )
    with pytest.warns(rpie.RPIEWarning, match="Scoring.*noise variance"):
        trainer.fit(module_of(pl, gp), *loaders())
    assert trainer.current_epoch == 4
    with_noise = DataLoader(TensorDataset(VAL_X, VAL_Y, 1 + VAL_X[:, 0]), batch_size=32)
    assert trainer.validate(trainer.lightning_module, with_noise, verbose=False)[0]["rpie_val_width"] < 100


def test_without_lightning_the_error_names_the_install_command(monkeypatch):
    for name in ("lightning", "pytorch_lightning"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, "gpytorch_rpie.lightning.callback")
    with pytest.raises(ImportError, match=r"pip install.*\[lightning\]"):
        importlib.import_module("gpytorch_rpie.lightning.callback")


def test_a_model_that_is_built_late(pl, tmp_path):
    class Late(type(module_of(pl, None))):
        def configure_model(self):
            self.gp = self.gp or MODELS["gpytorch"]()

    callback, module = RPIECallback(method=QUICK), Late()
    trainer = trainer_of(pl, tmp_path, callback)
    trainer.fit(module, loaders()[0])
    for calibrated in (
        callback.calibrated,
        load_calibrated(trainer.checkpoint_callback.best_model_path, Late()),
    ):
        torch.testing.assert_close(bounds(calibrated, VAL_X), direct(module.gp))


def loo_score(path):
    calibrated = load_calibrated(path)
    return metrics.interval_score(Y, *calibrated.loo_interval())


def test_a_checkpoint_that_goes_by_steps_keeps_the_best(pl, tmp_path):
    keeper = pl.callbacks.ModelCheckpoint(
        tmp_path / "all", monitor="rpie_loo_interval_score", every_n_train_steps=5, save_top_k=-1
    )
    trainer = trainer_of(pl, tmp_path, RPIECallback(method=QUICK), keeper, epochs=2)
    trainer.fit(module_of(pl, MODELS["gpytorch"]()), DataLoader(range(8)))
    scores = {path: loo_score(path) for path in keeper.best_k_models}
    assert len(scores) == 3 and keeper.best_model_path == min(scores, key=scores.get)
    assert {path: score.item() for path, score in keeper.best_k_models.items()} == pytest.approx(scores)


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("stage", ["loo", "val"])
def test_averaged_weights_are_the_ones_scored(first, stage, tmp_path):
    pl = importlib.import_module("lightning.pytorch")
    if not hasattr(pl.callbacks, "WeightAveraging"):
        pytest.skip("this Lightning has no WeightAveraging")
    keeper = pl.callbacks.ModelCheckpoint(
        tmp_path / "all", monitor=f"rpie_{stage}_interval_score", save_top_k=-1
    )
    callbacks = [pl.callbacks.WeightAveraging(use_buffers=False), RPIECallback(method=QUICK)]
    trainer_of(pl, tmp_path, *callbacks[:: 1 if first else -1], keeper).fit(
        module_of(pl, MODELS["gpytorch"]()), *loaders()
    )
    for path, logged in keeper.best_k_models.items():
        module = module_of(pl, MODELS["gpytorch"]())
        module.load_state_dict(torch.load(path)["state_dict"])
        calibrated = rpie.calibrate(module.gp, method=QUICK)
        y, ends = (Y, calibrated.loo_interval()) if stage == "loo" else (VAL_Y, calibrated.interval(VAL_X))
        assert logged.item() == pytest.approx(metrics.interval_score(y, *ends))


def test_a_monitor_without_a_mode(pl, tmp_path):
    watcher = pl.Callback()
    watcher.monitor = "rpie_loo_width"
    trainer = trainer_of(pl, tmp_path, RPIECallback(0.999, method="jackknife+"), watcher, epochs=2)
    with pytest.warns(rpie.RPIEWarning, match="Calibration failed"):
        trainer.fit(module_of(pl, MODELS["gpytorch"]()), loaders()[0])
    assert trainer.callback_metrics["rpie_loo_width"] > 1e9


@pytest.mark.parametrize("name", ["missing targets", "IndependentModelList"])
def test_several_outputs(name, tmp_path):
    pl, (x, y), (val_x, val_y) = (
        importlib.import_module("lightning.pytorch"),
        *(several_models.simulate(45, s) for s in (0, 1)),
    )

    class Several(type(module_of(pl, None))):
        def __init__(self):
            super().__init__()
            self.gp = several_models.SEVERAL[name](x, y).double()

        def training_step(self, batch):
            return sum((p - 0.3).square().sum() for p in self.parameters())

    callback, keeper = (
        RPIECallback(0.8, method=QUICK, support=(-9, 9)),
        pl.callbacks.ModelCheckpoint(tmp_path / "all", save_top_k=-1),
    )
    trainer = trainer_of(pl, tmp_path, callback, keeper, epochs=2)
    trainer.fit(Several(), DataLoader(range(1)), DataLoader(TensorDataset(val_x, val_y), batch_size=20))
    assert trainer.callback_metrics["rpie_val_coverage"] == pytest.approx(
        metrics.coverage(val_y, *callback.calibrated.interval(val_x))
    )
    for path in sorted((tmp_path / "all").iterdir()):
        (module := Several()).load_state_dict(torch.load(path)["state_dict"])
        expected = rpie.calibrate(module.gp, 0.8, method=QUICK, support=(-9, 9))
        torch.testing.assert_close(bounds(load_calibrated(path, Several()), val_x), bounds(expected, val_x))


@pytest.mark.parametrize("source", ["train", "validation", "Student-t"])
def test_a_variational_model_is_calibrated_from_the_trainers_loaders(source, tmp_path):
    pl, train, held = (
        importlib.import_module("lightning.pytorch"),
        *(sparse_models.simulate(200, s, d=2) for s in (0, 1)),
    )

    class Minibatched(type(module_of(pl, None))):
        def __init__(self):
            super().__init__()
            self.gp = sparse_models.SVGP(train[0][:10].clone())
            self.noise = (
                gpytorch.likelihoods.StudentTLikelihood
                if source == "Student-t"
                else gpytorch.likelihoods.GaussianLikelihood
            )()
            self.elbo = gpytorch.mlls.VariationalELBO(self.noise, self.gp, 200)

        def training_step(self, batch):
            return -self.elbo(self.gp(batch[0]), batch[1])

    callback, weights = RPIECallback(every_n_epochs=2, data=source if source == "validation" else None), []
    for callbacks in ([], [callback, pl.callbacks.ModelCheckpoint(tmp_path / "all", save_top_k=-1)]):
        torch.manual_seed(0)
        loader = DataLoader(
            TensorDataset(*train), 50, shuffle=True, generator=torch.Generator().manual_seed(1)
        )
        trainer_of(pl, tmp_path, *callbacks, epochs=3).fit(
            module := Minibatched(), loader, DataLoader(TensorDataset(*held), 64)
        )
        weights.append([parameter.tolist() for parameter in module.parameters()])
    assert weights[0] == weights[1]
    rows = {"data": train} if source == "train" else {"holdout": held}
    for path in sorted((tmp_path / "all").iterdir()):
        module.load_state_dict(torch.load(path)["state_dict"])
        expected = bounds(rpie.calibrate(module.gp, likelihood=module.noise, **rows), held[0])
        needed = rows if "epoch=0" in path.name else {}  # those weights were not calibrated in the run
        torch.testing.assert_close(
            bounds(load_calibrated(path, Minibatched(), **needed), held[0]), expected, atol=1e-4, rtol=0
        )
    torch.testing.assert_close(bounds(callback.calibrated, held[0]), expected, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BotorchWarning")
def test_counts_from_a_loader_of_standardised_targets_that_oversamples(tmp_path):
    pl, x = importlib.import_module("lightning.pytorch"), data(200)[0]
    y = torch.poisson(10 + 20 * x[:, 0])
    gp = SingleTaskVariationalGP(x, y[:, None], inducing_points=10, outcome_transform=Standardize(1))
    module, elbo = module_of(pl, gp), gpytorch.mlls.VariationalELBO(gp.likelihood, gp.model, 200)
    module.training_step = lambda batch: -elbo(gp(batch[0]), batch[1])
    sampler = torch.utils.data.WeightedRandomSampler(y, 200)
    loader = DataLoader(TensorDataset(x, gp.model.train_targets), 50, sampler=sampler)
    callback = RPIECallback(support="counts")
    trainer = trainer_of(pl, tmp_path, callback)
    trainer.fit(module, loader)
    expected = bounds(rpie.calibrate(gp, data=(x, y), support="counts"), x)
    assert bounds(callback.calibrated, x).equal(expected) and expected.equal(expected.round())
    checkpoint = torch.load(trainer.checkpoint_callback.best_model_path, weights_only=True)
    assert bounds(load_calibrated(checkpoint, module), x).equal(expected)
    checkpoint["gpytorch_rpie"][""]["kind"] = "pending"
    assert bounds(load_calibrated(checkpoint, module, data=loader), x).equal(expected)


@pytest.mark.parametrize("dated", [True, False])
def test_ordered_rows_are_calibrated_in_a_run_and_from_an_earlier_checkpoint(dated, tmp_path):
    pl, when = importlib.import_module("lightning.pytorch"), pandas.date_range("2025-01-01", periods=45)
    options = {"order": "when", "horizon": pandas.Timedelta(days=3)} if dated else {"order": when[:40][::-1]}
    gp, new = (
        rpie.KrigingGP(pandas.DataFrame({"when": when[:40]}), Y),
        pandas.DataFrame({"when": when[38:42]}),
    )
    callback = RPIECallback(0.8, method=QUICK, window=30, **options)
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    trainer_of(pl, tmp_path, callback, saver, epochs=2).fit(module_of(pl, gp), loaders()[0])
    torch.testing.assert_close(
        bounds(callback.calibrated, new),
        bounds(rpie.calibrate(gp, 0.8, method=QUICK, window=30, **options), new),
    )
    earlier = load_calibrated(tmp_path / "epoch=0.ckpt")
    assert earlier.report.backtests[0].leads == ([1, 2, 3] if dated else [1])


def test_nearest_neighbours_are_passed_on_and_kept_in_the_checkpoint(tmp_path):
    pl, gp = importlib.import_module("lightning.pytorch"), rpie.KrigingGP(VAL_X, VAL_Y)
    trainer = trainer_of(pl, tmp_path, RPIECallback(0.9, method=QUICK, num_neighbors=5), epochs=1)
    trainer.fit(module_of(pl, gp), *loaders())
    blank = module_of(pl, rpie.KrigingGP(VAL_X, VAL_Y))
    loaded = load_calibrated(trainer.checkpoint_callback.best_model_path, blank)
    torch.testing.assert_close(
        bounds(loaded, X), bounds(rpie.calibrate(gp, method=QUICK, num_neighbors=5), X)
    )
    assert "5 nearest rows" in str(loaded.report)


class Unnamed(METHODS["scale"]):
    """It inherits the name "scale"."""

    def solve(self, output, goal):
        return super().solve(output, goal).with_cautions("Solved by the user's own class.")


class Named(Unnamed):
    name = "mine"


@pytest.mark.filterwarnings("ignore:Solved by")
@pytest.mark.parametrize("kind", [Unnamed, Named])
def test_a_pending_checkpoint_asks_for_the_users_own_calibrator(pl, kind, tmp_path):
    keeper = pl.callbacks.ModelCheckpoint(tmp_path / "all", save_top_k=-1)
    trainer_of(pl, tmp_path, RPIECallback(method=kind()), keeper, epochs=2).fit(
        module_of(pl, MODELS["gpytorch"]()), *loaders()
    )
    path, module = min((tmp_path / "all").iterdir()), module_of(pl, MODELS["gpytorch"]())
    with pytest.raises(FileFormatError, match=f"{kind.__name__}.*method="):
        load_calibrated(path)
    with pytest.raises(ValueError, match="method must be the callback's"):
        load_calibrated(path, method="scale")
    with pytest.warns(rpie.RPIEWarning, match="the user's own class"):
        loaded = load_calibrated(path, method=kind())
    module.load_state_dict(torch.load(path)["state_dict"])
    torch.testing.assert_close(bounds(loaded, VAL_X), direct(module.gp, kind()))


class Buffer(Scheme):
    def withheld(self, rows, others):
        return (rows - others).abs() <= 3


def test_the_users_scheme_is_passed_on(pl, tmp_path):
    callback, module = RPIECallback(method="scale", scheme=Buffer()), module_of(pl, MODELS["gpytorch"]())
    trainer_of(pl, tmp_path, callback, epochs=2).fit(module, *loaders())
    expected = rpie.calibrate(module.gp, method="scale", scheme=Buffer())
    torch.testing.assert_close(bounds(callback.calibrated, VAL_X), bounds(expected, VAL_X))
    assert "your scheme" in str(callback.calibrated.report)
