"""`sample_posterior`: NUTS over the hyper-parameters."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro.infer import NUTS
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor
from torch.nn import Module
from tqdm import tqdm

from ..adapter.copying.wrappers import attach, members_of
from ..adapter.exact.problem import rebuild_problems
from ..adapter.exact.trend import free_trend
from ..adapter.requirements import result_like
from ..errors import warn
from ..estimation.coordinates import Coordinates
from ..estimation.minimise import minimise
from ..estimation.objective import FLOOR, Objective, freeze_to_estimate
from ..estimation.search import best_start, data_starts
from ..families.base import Family
from ..families.exact import Exact
from ..families.model_list import ModelList
from ..runtime.arguments import require_count
from ..runtime.tensors import on_cpu, own_autograd, seeded
from ..runtime.workers import progress_bar
from .potential import Potential, negative_log_prior
from .predictor import BayesianGP, Posterior

_MOST_R_HAT, _LEAST_ESS = 1.05, 100
_MOST_MEAN_PARAMETERS = 32


def sample_posterior(
    model: Module,
    *,
    num_samples: int = 500,
    warmup: int = 250,
    chains: int = 2,
    seed: int = 0,
    progress: bool | None = None,
    target_accept: float = 0.8,
) -> BayesianGP:
    """Sample the trainable kernel and noise hyper-parameters with Pyro's NUTS; the trend is integrated out.

    The model's priors are used where it has them. Elsewhere the prior is log-normal: lengthscales have
    median √d times the spread of their input and log-sd 1.5, output scales var(y) and 2, the noise
    var(y)/100 and 3, and any other parameter its current value and 2. A feature network stays fixed.
    The chains start near one mode, so R-hat cannot see another.

    Args:
        model: An `ExactGP` with training data, trained or not, or a list of them. It is not changed.
        num_samples: Draws kept from each chain.
        warmup: Steps of each chain that tune the step size, and are dropped.
        chains: How many chains to run, one after the other.
        seed: Seeds the chains.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.
        target_accept: A higher value takes smaller steps, and has fewer divergences.

    Returns:
        A predictor for the posterior mixture, with its `samples` and `diagnostics`.

    Examples:
        >>> import warnings
        >>> import gpytorch_rpie as rpie
        >>> x, y = rpie.testfunctions.sample_zhou(20)
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore")  # so short a chain cannot be trusted
        ...     posterior = rpie.sample_posterior(rpie.KrigingGP(x, y), num_samples=4, warmup=2, chains=1)
        >>> posterior.interval(x[:3], 0.9).lower.shape
        torch.Size([3])

    References:
        Hoffman and Gelman (2014), Journal of Machine Learning Research 15, 1593-1623.
    """
    require_count(num_samples, "num_samples", 4)
    require_count(warmup, "warmup", 0)
    require_count(chains, "chains", 1)
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must be strictly between 0 and 1, got {target_accept}.")
    seeds = torch.randint(2**62, (chains,), generator=seeded(seed), device="cpu").tolist()
    members = members_of(model := attach(model))
    steps = len(members or [model]) * chains * (warmup + num_samples)
    with own_autograd(), progress_bar(progress, "Sampling", steps) as bar:
        run = partial(_chain, warmup=warmup, count=num_samples, target_accept=target_accept, bar=bar)
        each = [_sample_one(member, seeds, run, bool(members)) for member in members or [model]]
        family, posterior = each[0]
        if members:
            families, parts = zip(*each, strict=True)
            family = ModelList(list(families))
            posterior = Posterior(
                {f"models.{i}.{name}": v for i, part in enumerate(parts) for name, v in part.samples.items()},
                min(part.min_ess for part in parts),
                max(part.max_r_hat for part in parts),
                sum(part.divergences for part in parts),
            )
        result = BayesianGP(family, posterior, result_like(model))
    found = result.diagnostics
    if found.divergences or found.max_r_hat > _MOST_R_HAT or found.min_ess < _LEAST_ESS:
        warn(
            f"The chains may not represent the posterior: effective sample size {found.min_ess:.0f} (want "
            f"{_LEAST_ESS}), R-hat {found.max_r_hat:.3f} (want at most {_MOST_R_HAT}), {found.divergences} "
            "divergences (want none). Raise num_samples, warmup or target_accept, or use tighter priors."
        )
    return result


def _sample_one(
    model: Module,
    seeds: list[int],
    run: Callable[[Potential, int, int], tuple[Tensor, int]],
    allow_missing: bool,
) -> tuple[Family, Posterior]:
    frozen = freeze_to_estimate(model, "Sampling", allow_missing)
    trend, integrated = free_trend(frozen)
    problems = rebuild_problems(frozen, trend.spec, None, [FLOOR] * frozen.outputs)
    mean_size = sum(s.value.numel() for s in frozen.params.values() if s.role == "mean") / frozen.outputs
    fixed = ("network", "mean") if integrated or mean_size > _MOST_MEAN_PARAMETERS else ("network",)
    params = [param for param in frozen.params.values() if param.trainable and param.role not in fixed]
    if not params:
        raise ValueError("The model has no trainable kernel or noise parameter to sample. Unfreeze one.")
    coordinates = Coordinates(frozen, params)
    function = Objective(problems, coordinates, "reml", penalty=negative_log_prior(frozen, coordinates))
    start = best_start(function.value, [coordinates.locate({}), *data_starts(frozen, coordinates)])
    mode = minimise(function, start, iterations=200, tolerance=0.01).point
    potential = Potential(function, mode)
    runs = [run(potential, len(mode), seed) for seed in seeds]
    draws = potential.unwhiten(torch.stack([points for points, _ in runs]))
    values = [coordinates.values(u) for u in draws.flatten(0, 1).to(frozen.device)]
    # Pyro's estimate is unstable on a few antithetic draws; the cap is Stan's.
    cap = len(values) * math.log10(len(values))
    ess = min(effective_sample_size(draws).abs().nan_to_num(0).min().item(), cap)
    r_hat = split_gelman_rubin(draws).nan_to_num(math.inf, math.inf).max().item()
    samples = {param.name: torch.stack([draw[param.name] for draw in values]) for param in params}
    return Exact(problems, settled=True), Posterior(samples, ess, r_hat, sum(count for _, count in runs))


def _chain(
    potential: Potential, size: int, seed: int, warmup: int, count: int, target_accept: float, bar: tqdm
) -> tuple[Tensor, int]:
    """`count` draws (count, P) and the number of divergences among them."""
    # Pyro draws from the global generator of the CPU, so that is seeded here and put back afterwards.
    with torch.random.fork_rng(devices=[]), torch.enable_grad(), on_cpu():
        torch.default_generator.manual_seed(seed)
        point: Any = {"v": torch.randn(size, dtype=torch.float64)}
        if potential(point).isnan():
            point = {"v": torch.zeros_like(point["v"])}
        step, draws = 0.5, []
        # The warm-up only has to tune the step size, for which short trajectories do.
        for steps, depth, tuning in ((warmup, 2, True), (count, 8, False)):
            kernel = NUTS(
                potential_fn=potential,
                step_size=step,
                adapt_step_size=tuning,
                adapt_mass_matrix=False,
                target_accept_prob=target_accept,
                max_tree_depth=depth,
            )
            kernel.initial_params = point
            kernel.setup(steps * tuning)
            for _ in range(steps):
                point = kernel.sample(point)
                draws.append(point["v"].detach())
                bar.update()
            step = kernel.step_size
        return torch.stack(draws[warmup:]), len(kernel.diagnostics()["divergences"])
