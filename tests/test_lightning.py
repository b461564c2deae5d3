import copy
import importlib
import math
import sys

import gpytorch
import numpy as np
import pandas
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from torch.utils.data import DataLoader, TensorDataset
from zoo import GP, QUICK, bounds, data

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics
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
