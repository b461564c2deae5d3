"""Train a variational GP on minibatches under Lightning, and calibrate it on the same rows.

python variational.py [--accelerator gpu] [--devices 2] [--rows 1000000]
torchrun --standalone --nproc-per-node 2 variational.py --devices 2

With several devices, each rank reads only its own shard, for training and for calibration.
"""

import argparse

import gpytorch
import lightning.pytorch as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import gpytorch_rpie as rpie
from gpytorch_rpie.lightning import RPIECallback, load_calibrated


class SVGP(gpytorch.models.ApproximateGP):
    def __init__(self, inducing_points):
        q = gpytorch.variational.CholeskyVariationalDistribution(len(inducing_points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing_points, q))
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=3))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


class Regressor(pl.LightningModule):
    def __init__(self, inducing_points, rows):
        super().__init__()
        self.gp, self.likelihood, self.rows = (
            SVGP(inducing_points),
            gpytorch.likelihoods.GaussianLikelihood(),
            rows,
        )

    def training_step(self, batch):
        x, y = batch
        return -gpytorch.mlls.VariationalELBO(self.likelihood, self.gp, self.rows)(self.gp(x), y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--rows", type=int, default=20_000)
    arguments = parser.parse_args()

    torch.manual_seed(0)
    n = arguments.rows
    x = torch.rand(n + 2000, 3)
    y = torch.sin(5 * x[:, 0]) * x[:, 1] + (0.02 + 0.4 * x[:, 2] ** 2) * torch.randn(len(x))
    trainer = pl.Trainer(
        accelerator=arguments.accelerator,
        devices=arguments.devices,
        max_epochs=3,
        callbacks=[RPIECallback(0.9)],
        log_every_n_steps=5,
    )
    trainer.fit(Regressor(x[:64], n), DataLoader(TensorDataset(x[:n], y[:n]), batch_size=500, shuffle=True))

    if trainer.is_global_zero:
        calibrated = load_calibrated(trainer.checkpoint_callback.best_model_path, Regressor(x[:64], n))
        print(calibrated.report)
        print("held-out coverage", rpie.metrics.coverage(y[n:], *calibrated.interval(x[n:])))
