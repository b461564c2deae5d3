"""Where left-out residuals are no evidence, for two designs: python unlike.py [outside.png]"""

import sys

import torch
from matplotlib import pyplot

import gpytorch_rpie as rpie

generator = torch.Generator().manual_seed(0)
scattered = torch.rand(80, 2, generator=generator, dtype=torch.float64)
designs = {
    "Scattered rows": scattered,
    "Clustered rows": scattered[:10].repeat(8, 1) + 0.02 * torch.randn(80, 2, generator=generator),
}
side = torch.linspace(-0.1, 1.1, 120, dtype=torch.float64)
figure, axes = pyplot.subplots(1, 2, figsize=(8, 3.8), sharey=True, layout="constrained")
for ax, (name, x) in zip(axes, designs.items(), strict=True):
    y = (5 * x[:, 0]).sin() * (3 * x[:, 1]).cos() + 0.02 * torch.randn(80, generator=generator)
    rpie.fit(model := rpie.KrigingGP(x, y))
    outside = rpie.calibrate(model).outside(torch.cartesian_prod(side, side)).view(120, 120)
    ax.contourf(side, side, outside.T.double(), levels=[0.5, 1.5], colors="0.8")
    ax.plot(*x.T, ".", color="tab:blue")
    ax.set(title=f"{name}: grey is outside", aspect="equal")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "outside.png", dpi=90)
