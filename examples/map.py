"""A map from scattered readings with a gap, by nearest neighbours: python map.py [map.png] [READINGS]"""

import sys

import torch
from matplotlib import pyplot

import gpytorch_rpie as rpie

generator = torch.Generator().manual_seed(0)
waves = torch.randn(60, 2, generator=generator, dtype=torch.float64) * torch.logspace(0.5, 1.9, 60)[:, None]


def read_field(x):
    """Hills of every size, read with more noise along a winding valley."""
    hills = ((x @ waves.T + torch.arange(60)).sin() / waves.norm(dim=1).sqrt()).sum(1)
    in_valley = (-((x[:, 1] - 0.3 - 0.1 * (9 * x[:, 0]).sin()) / 0.08).square()).exp()
    return hills + (0.1 + 0.6 * in_valley) * torch.randn(len(x), generator=generator)


x = torch.rand(int(sys.argv[2]) if len(sys.argv) > 2 else 4000, 2, generator=generator, dtype=torch.float64)
x = x[(x - 0.7).norm(dim=1) > 0.13]  # a cloud
model = rpie.KrigingGP(x, read_field(x), kernel="matern32")
rpie.fit(model, num_neighbors=16)
calibrated = rpie.calibrate(model, 0.9, num_neighbors=16)

side = torch.linspace(0, 1, 150, dtype=torch.float64)
cells = torch.cartesian_prod(side, side)
lower, upper = calibrated.interval(cells)
print(rpie.metrics.coverage(read_field(cells), lower, upper))

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
maps = {
    "Prediction": (calibrated.predict(cells), "viridis"),
    "Width of the 90% interval": (upper - lower, "magma"),
}
for ax, (title, (values, colours)) in zip(axes, maps.items(), strict=True):
    figure.colorbar(ax.imshow(values.view(150, 150).T.numpy(), colours, origin="lower", extent=(0, 1, 0, 1)))
    ax.set(title=title)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "map.png", dpi=90)
