"""Sampling the hyper-parameters, beside calibration, on a function that the kernel suits badly."""

import time

import torch

import gpytorch_rpie as rpie

generator = torch.Generator().manual_seed(0)
x = torch.rand(1080, 3, generator=generator, dtype=torch.float64)
y = rpie.testfunctions.morokoff_caflisch(x) + 0.03 * torch.randn(1080, generator=generator, dtype=x.dtype)
model = rpie.KrigingGP(x[:80], y[:80])
rpie.fit(model)

methods = {
    "NUTS": lambda: rpie.sample_posterior(model, num_samples=250, warmup=60),
    "RPIE": lambda: rpie.calibrate(model, 0.9, method="rpie"),
    "RPIE+": lambda: rpie.calibrate(model, 0.9),
}
for name, method in methods.items():
    start = time.perf_counter()
    predictor = method()
    seconds = time.perf_counter() - start
    interval = predictor.interval(x[80:], 0.9)
    coverage, score = rpie.metrics.coverage(y[80:], *interval), rpie.metrics.interval_score(y[80:], *interval)
    print(f"{name:>5}: {seconds:4.1f} s, coverage {coverage}, interval score {score:.3f}")
    if name == "NUTS":
        print("      ", predictor.diagnostics)
