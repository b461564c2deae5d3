"""The callback on variational GPs with several outputs, or with nearest inducing points."""

import gpytorch
import kinds_models
import lightning.pytorch as pl
import pytest
import several_models
import torch
from gpytorch import likelihoods
from torch.utils.data import DataLoader, TensorDataset
from zoo import bounds

import gpytorch_rpie as rpie
from gpytorch_rpie.lightning import RPIECallback, load_calibrated

X, Y = several_models.simulate(60, 0)


class Minibatched(pl.LightningModule):
    def __init__(self, gp, likelihood):
        super().__init__()
        self.gp, self.noise = gp.double(), likelihood.double()

    def training_step(self, batch):
        return -gpytorch.mlls.VariationalELBO(self.noise, self.gp, len(X))(self.gp(batch[0]), batch[1])

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.1)


def check_run(build, y, folder, **options):
    module, callback, loader = build(), RPIECallback(**options), DataLoader(TensorDataset(X, y), 30)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
    trainer = pl.Trainer(
        accelerator="cpu", max_epochs=2, callbacks=[callback], default_root_dir=folder, **quiet
    )
    trainer.fit(module, loader, loader)
    logged = trainer.callback_metrics["rpie_val_coverage"]
    expected = bounds(rpie.calibrate(module.gp, likelihood=module.noise, data=(X, y), **options), X)
    for calibrated in (
        callback.calibrated,
        load_calibrated(trainer.checkpoint_callback.best_model_path, build()),
    ):
        torch.testing.assert_close(bounds(calibrated, X), expected)
    assert 0.7 < logged <= 1


def test_several_outputs_get_a_joint_box(tmp_path):
    def build():
        return Minibatched(
            kinds_models.SeveralOutputs(X[:6], 3, 2), likelihoods.MultitaskGaussianLikelihood(3)
        )

    check_run(build, Y, tmp_path, joint=True)


@pytest.mark.filterwarnings("ignore:.*(rows are few|for longer|predicts much worse)")
def test_nearest_inducing_points(tmp_path):
    def build():
        return Minibatched(kinds_models.NearestInducing(X, 4), likelihoods.GaussianLikelihood())

    check_run(build, Y[:, 0], tmp_path)
