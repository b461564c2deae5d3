"""The options of `calibrate`, crossed with each other and with the kinds of model.

    python benchmarks crossing [--combinations 60] [--runs 20] [--first-seed 0]

Each seeded, random combination must be refused by name, or keep the invariants of `check`. Then each pair of
options gets its mean coverage at 90%, on data where both options matter. Only public calls are made.
"""

import argparse
import itertools
import random
import re
import statistics
import sys
import tempfile
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import gpytorch
import torch
from common import add_job_arguments, print_table, run_jobs
from gpytorch import constraints, distributions, kernels, likelihoods, means
from torch.testing import assert_close

import gpytorch_rpie as rpie

OPTIONS = ("order", "strata", "support", "groups", "holdout", "joint", "num_neighbors", "noise")
ONE_OUTPUT, SEVERAL_OUTPUTS = ("kriging", "gpytorch", "botorch", "sparse"), ("list", "batch", "multitask")
COVERAGE, LEAST_COVERAGE, LEVELS = 0.9, 0.88, (0.05, 0.3, 0.5, 0.95)
ROWS_A_GROUP, ROWS_A_STEP, HORIZON, NEIGHBOURS = 6, 3, 3, 12


class Combination(NamedTuple):
    kind: str
    options: tuple[str, ...]
    seed: int

    def __str__(self):
        return "-".join([self.kind, *self.options, str(self.seed)])


class Rows(NamedTuple):
    """Inputs (n, 3), the first of which may be time and the last a stratum; targets and noise (n, t)."""

    x: torch.Tensor
    y: torch.Tensor
    noise: torch.Tensor


def combination(seed):
    """A random kind of model, with two to four options."""
    chance = random.Random(seed)
    kind = chance.choice(ONE_OUTPUT + SEVERAL_OUTPUTS)
    # GPyTorch has no multitask likelihood with a known noise.
    possible = [option for option in OPTIONS if (kind, option) != ("multitask", "noise")]
    chosen = chance.sample(possible, chance.randint(2, 4))
    return Combination(kind, tuple(option for option in OPTIONS if option in chosen), seed)


def draw(options, count, outputs, generator, after=None):
    """Rows on which each of the `options` matters. Those that come `after` so many training rows are new.

    order: the function moves with time, and the noise doubles. strata: 15% of the rows have tenfold noise.
    support: about a fifth of the targets are 0. groups: near rows share an effect, and each new row has its
    own. noise: a known factor of 0.5 to 2 on the noise.
    """

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def uniform(*shape):
        return torch.special.ndtr(normal(*shape))

    x, effects = uniform(count, 3), torch.zeros(count, outputs)
    x[:, 2] = x[:, 2] < 0.15
    if "groups" in options:
        labels = torch.arange(count) // (1 if after else ROWS_A_GROUP)
        x[:, :2], effects = x[labels, :2] + 0.01 * normal(count, 2), 0.2 * normal(count, outputs)[labels]
    sd = 0.1 * (4 ** (uniform(count, outputs) - 0.5) if "noise" in options else torch.ones_like(effects))
    errors = sd * normal(count, outputs)
    if "order" in options:
        steps, rows = (after or count) // ROWS_A_STEP, torch.arange(count, dtype=x.dtype)
        x[:, 0] = (steps + rows % HORIZON if after else rows // ROWS_A_STEP) / steps
        errors = errors * (1 + (x[:, :1] > 0.5))
    if "strata" in options:
        errors = errors * (1 + 9 * x[:, 2:])
    phases = torch.arange(outputs)
    y = 0.9 + (5 * x[:, :1] + phases).sin() + (5 * x[:, 1:2] + 2 * phases).sin() + effects + errors
    return Rows(x, y.clamp_min(0) if "support" in options else y, sd.double().square())


class _GP(gpytorch.models.ExactGP):
    """A model of a user's own, with values that suit the rows in any units."""

    def __init__(self, kind, x, y, noise):
        tasks, variance = y.shape[1], y.var()
        floor = constraints.GreaterThan(1e-4 * variance.item())  # GPyTorch's own ignores the units
        if kind == "multitask":
            likelihood = likelihoods.MultitaskGaussianLikelihood(
                tasks, noise_constraint=floor, has_task_noise=False
            )
        elif noise is None:
            likelihood = likelihoods.GaussianLikelihood(noise_constraint=floor)
        else:
            likelihood = likelihoods.FixedNoiseGaussianLikelihood(noise[:, 0])
        super().__init__(x, y.squeeze(1), likelihood)
        self.centre = means.ConstantMean().double()
        self.spread = kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=3)).double()
        self.centre.constant, self.spread.outputscale = y.mean(), variance
        self.spread.base_kernel.lengthscale = x.std(0) * x.new_tensor([1.5, 1.5, 20])
        if noise is None:
            likelihood.double().noise = 0.05 * variance
        if kind == "sparse":
            self.spread = kernels.InducingPointKernel(self.spread, x[::3].clone(), likelihood)
        if kind == "multitask":
            self.centre = means.MultitaskMean(self.centre, tasks)
            self.spread = kernels.MultitaskKernel(self.spread, tasks)
            self.spread.task_covar_module.covar_factor.data.fill_(0.5)
            self.spread.task_covar_module.raw_var.data.zero_()

    def forward(self, x):
        mean = self.centre(x)
        normal = (
            distributions.MultivariateNormal
            if mean.ndim < x.ndim
            else distributions.MultitaskMultivariateNormal
        )
        return normal(mean, self.spread(x))


def model_of(kind, rows, has_noise):
    """A trained model of that `kind`."""
    x, y, noise = rows.x, rows.y, rows.noise if has_noise else None
    if kind in ("gpytorch", "sparse", "multitask"):
        return _GP(kind, x, y, noise).double()
    if kind in ("botorch", "batch"):
        from botorch.models import SingleTaskGP
        from botorch.models.transforms import Normalize

        model = SingleTaskGP(x, y, noise, input_transform=Normalize(3))
    else:
        members = [
            rpie.KrigingGP(x, y[:, j], noise=noise[:, j] if has_noise else None) for j in range(y.shape[1])
        ]
        model = members[0] if kind == "kriging" else gpytorch.models.IndependentModelList(*members)
    rpie.fit(model)
    return model


class Trial:
    """A `combination` on `count` rows, whose inputs and targets are multiplied by the `units`."""

    def __init__(self, combination, count, new_count, outputs, units=(1, 1)):
        kind, options, seed = combination
        generator, outputs = torch.Generator().manual_seed(seed), 1 if kind in ONE_OUTPUT else outputs
        self.rows, held, new = (
            Rows(units[0] * x, units[1] * y, units[1] ** 2 * noise)
            for size, after in ((count, None), (count, count), (new_count, count))
            for x, y, noise in [draw(options, size, outputs, generator, after)]
        )
        self.model = model_of(kind, self.rows, "noise" in options)
        self.x, self.y = new.x, new.y.squeeze(1)
        self.noise = {"noise": new.noise.squeeze(1)} if "noise" in options else {}
        arguments = {
            "order": 0,
            "strata": 2,
            "support": (0, None),
            "groups": torch.arange(count) // ROWS_A_GROUP,
            "holdout": (held.x, held.y.squeeze(1), held.noise.squeeze(1))[: 2 + len(self.noise)],
            "joint": True,
            "num_neighbors": NEIGHBOURS,
        }
        self.arguments = {name: value for name, value in arguments.items() if name in options}
        if "order" in options:
            self.arguments["horizon"] = units[0] * HORIZON / (count // ROWS_A_STEP)

    def calibrate(self):
        """The predictor, or `None` if the package itself refuses the options and names one of them."""
        try:
            return rpie.calibrate(self.model, COVERAGE, **self.arguments)
        except (rpie.UnsupportedModelError, ValueError) as error:
            origin = traceback.extract_tb(error.__traceback__)[-1]
            is_ours = Path(rpie.__file__).parent in Path(origin.filename).parents and "raise" in origin.line
            if is_ours and re.search(rf"\b({'|'.join(self.arguments)})(=|\b.* out\b)", str(error)):
                return None
            raise

    def bounds(self, predictor):
        return torch.stack(tuple(predictor.interval(self.x, **self.noise)))


def check(combination):
    """Whether the `combination` is accepted. If so, it raises `AssertionError` unless the invariants hold."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rpie.RPIEWarning)  # few rows draw fair warnings
        trial = Trial(combination, 90, 20, 2)
        if (predictor := trial.calibrate()) is None:
            return False
        bounds = trial.bounds(predictor)
        assert bounds.shape == (2, *trial.y.shape) and bounds.isfinite().all(), "the bounds are not finite"
        if "support" in combination.options:
            assert (bounds >= 0).all(), "the bounds leave the support"
        assert ((bounds[0] < bounds[1]) | (bounds == 0).all(0)).all(), "the bounds are not ordered"
        _check_distribution(trial, predictor)
        _check_report(trial, predictor)
        with tempfile.TemporaryDirectory() as folder:
            predictor.save(f"{folder}/saved.pt")
            loaded = rpie.load(f"{folder}/saved.pt", trial.model)
        assert_close(trial.bounds(loaded), bounds, msg="saving changes the bounds")
        assert str(loaded.report) == str(predictor.report), "saving changes the report"
        other = Trial(combination, 90, 20, 2, units=(30, 1000))
        # The optimisers stop within a tolerance, so the two models differ a little.
        change = (other.bounds(other.calibrate()) / 1000 - bounds).abs().max() / bounds.diff(dim=0).mean()
        assert change < 0.01, f"other units move a bound by {change:.1%} of the width"
    return True


def _check_distribution(trial, predictor):
    quantiles = predictor.quantile(trial.x, LEVELS, **trial.noise)
    assert (quantiles.diff() >= 0).all(), "quantiles cross"
    for level, quantile in zip(LEVELS, quantiles.unbind(-1), strict=True):
        # A support or a holdout gives the distribution steps, so the level lies between its two sides.
        below, above = (predictor.cdf(trial.x, quantile + step, **trial.noise) for step in (-1e-7, 1e-7))
        assert ((below < level + 1e-5) & (above > level - 1e-5)).all(), f"cdf does not invert {level}"
    mean, latent = predictor.mean(trial.x, **trial.noise), predictor.quantile(trial.x, LEVELS, latent=True)
    assert mean.isfinite().all() and latent.isfinite().all(), "the mean or its band is not finite"
    assert (latent.diff() >= 0).all(), "the quantiles of the mean response cross"
    assert latent.diff().sum() < 1.2 * quantiles.diff().sum(), "the mean response is the less certain"


def _check_report(trial, predictor):
    report, given, (count, outputs) = predictor.report, trial.arguments, trial.rows.y.shape
    notes, parts = " ".join(report.notes), report.parts if outputs > 1 else [report.parts]
    claims = {
        "order": bool(report.backtests),
        "strata": bool(report.strata),
        "holdout": bool(torch.as_tensor(report[0.95].holdout_shift).any()),
        "joint": "joint box" in notes,
        "num_neighbors": f"{NEIGHBOURS} nearest rows" in notes,
    }
    for option, claim in claims.items():
        assert claim == (option in given), f"the report is wrong about {option}"
    if "num_neighbors" in given:
        assert not any(part["search"] for part in parts), "the report claims a search"
    if "strata" in given:
        loud = int(trial.rows.x[:, 2].sum())
        assert [each.count for each in report.strata] == [count - loud, loud] * outputs, "strata miscounted"
    below = (predictor.train_y <= predictor.loo_interval().upper).double().mean(0)
    # The report's share is cross-fitted, so it differs by a few rows, or by a whole group more.
    rows_off = count * (below - report[0.95].loo_coverage).abs().max()
    assert rows_off < 5.5 + ROWS_A_GROUP * ("groups" in given), "the report's coverage is not the rows'"


def outcome(seed):
    """What became of the combination of that `seed`: "accepted", "refused", or its fault."""
    try:
        return "accepted" if check(combination(seed)) else "refused"
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def coverage_of(first, second, seed):
    """The share of new points inside the bounds of a pair of options, or `None` if the pair is refused."""
    kind = "list" if "joint" in (first, second) else "kriging"
    trial = Trial(Combination(kind, (first, second), seed), 300, 1500, 6)
    if (predictor := trial.calibrate()) is None:
        return None
    lower, upper = trial.bounds(predictor)
    return ((lower <= trial.y) & (trial.y <= upper)).reshape(len(lower), -1).all(1).double().mean().item()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--combinations", type=int, default=60)
    parser.add_argument("--runs", type=int, default=20, help="for each pair of options")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--options", nargs="+", choices=OPTIONS, default=OPTIONS, help="to form the pairs of")
    add_job_arguments(parser)
    arguments, done = parser.parse_args(), {}

    seeds = range(arguments.first_seed, arguments.first_seed + arguments.combinations)
    run_jobs(outcome, [(seed,) for seed in seeds], arguments, done)
    outcomes = [done[seed,] for seed in seeds]
    faults = [(combination(s), each) for s, each in zip(seeds, outcomes, strict=True) if ":" in each]
    counts = [outcomes.count("accepted"), outcomes.count("refused"), len(faults)]
    print_table(["keep the invariants", "refused by name", "faults"], [counts])
    if faults:
        print_table(["combination", "fault"], faults)

    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    pairs, table = list(itertools.combinations(arguments.options, 2)) if seeds else [], []
    # A pair that is refused needs no more runs.
    run_jobs(coverage_of, [(*pair, seeds[0]) for pair in pairs], arguments, done)
    accepted = [pair for pair in pairs if done[(*pair, seeds[0])] is not None]
    run_jobs(coverage_of, [(*pair, seed) for pair in accepted for seed in seeds], arguments, done)
    for pair in pairs:
        cells = ["refused", "", ""]
        if pair in accepted:
            shares = [done[(*pair, seed)] for seed in seeds]
            mean, error = statistics.mean(shares), statistics.pstdev(shares) / max(len(shares) - 1, 1) ** 0.5
            cells = [f"{mean:.1%}", f"{error:.1%}", f"{min(shares):.1%}"]
            faults += [pair] * (mean < LEAST_COVERAGE)
        table.append([" and ".join(pair), *cells])
    print_table(["options", "mean coverage", "its standard error", "least"], table)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
