"""Train under Lightning, keep the checkpoint with the best intervals, and load it again.

python train_with_lightning.py [--accelerator gpu] [--devices 2]
"""

import argparse

import gpytorch
import lightning.pytorch as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import gpytorch_rpie as rpie
from gpytorch_rpie.lightning import RPIECallback, load_calibrated


class Regressor(pl.LightningModule):
    def __init__(self, x, y):
        super().__init__()
        self.gp = rpie.KrigingGP(x, y)

    def training_step(self, batch):
        # An exact GP trains on all of its own data in each step, so the batch only counts steps.
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(self.gp.likelihood, self.gp)
        return -likelihood(self.gp(*self.gp.train_inputs), self.gp.train_targets)

    def validation_step(self, batch):
        """The callback scores the batches."""

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--devices", type=int, default=1)
    arguments = parser.parse_args()

    x, y = rpie.testfunctions.sample_morokoff_caflisch(1300)
    best = pl.callbacks.ModelCheckpoint(monitor="rpie_val_interval_score")
    trainer = pl.Trainer(
        max_epochs=2, callbacks=[RPIECallback(0.9), best], log_every_n_steps=5, **vars(arguments)
    )
    validation = DataLoader(TensorDataset(x[150:300], y[150:300]), batch_size=64)
    trainer.fit(Regressor(x[:150], y[:150]), DataLoader(range(20)), validation)

    if trainer.is_global_zero:
        calibrated = load_calibrated(best.best_model_path)
        print(calibrated.report)
        print("held-out coverage", rpie.metrics.coverage(y[300:], *calibrated.interval(x[300:])))
