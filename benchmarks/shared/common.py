"""Timing, running many small jobs, and printing tables."""

import json
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import NormalDist

import gpytorch
import numpy as np
import torch

import gpytorch_rpie as rpie

# On a busy machine, the processor time of one thread is steadier than the wall time.
CLOCK = time.process_time if os.environ.get("BENCHMARK_CLOCK") == "processor" else time.perf_counter


def seconds(function, repeats=1):
    """The least time of `repeats` calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = CLOCK()
        result = function()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(CLOCK() - start)
    return min(times), result


def median_times(calls, repeats):
    """The median time of short calls that take turns. On the CPU it is processor time."""
    clock = time.perf_counter if torch.cuda.is_initialized() else time.process_time

    def once(call):
        start = clock()
        seconds(call)
        return clock() - start

    return np.median([[once(call) for call in calls] for _ in range(repeats)], 0)


def print_table(header, rows):
    """A Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def add_job_arguments(parser):
    parser.add_argument("--jobs", type=int, default=2, help="processes of one thread each")
    parser.add_argument("--store", type=Path, help="a file of finished jobs, to resume from and add to")


def run_jobs(function, jobs, arguments, done):
    """Fill `done` with `{job: function(*job)}`, for tuples of strings and numbers."""
    store = arguments.store
    if store and store.exists():
        done |= {tuple(job): result for job, result in map(json.loads, store.read_text().splitlines())}
    left = [job for job in jobs if job not in done]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(arguments.jobs, context, initializer=_one_quiet_thread) as pool:
        futures = [pool.submit(function, *job) for job in left]
        for job, future in zip(left, futures, strict=True):
            try:
                done[job] = result = future.result()
            except BaseException:
                pool.shutdown(cancel_futures=True)
                print(f"The job {job} failed.")
                raise
            if store:
                with store.open("a") as file:
                    file.write(json.dumps([job, result]) + "\n")


def _one_quiet_thread():
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")


def fitted(x, y, objective="mle", **options):
    model = rpie.KrigingGP(x, y, **options)
    rpie.fit(model, objective=objective)
    return model


def plain_moments(model, x):
    """The model's own mean and standard deviation of an observation, by exact algebra."""
    with torch.no_grad(), gpytorch.settings.max_cholesky_size(10**6):
        if hasattr(model, "posterior"):
            posterior = model.posterior(x, observation_noise=True)
            return posterior.mean[:, 0], posterior.variance[:, 0].sqrt()
        posterior = model.eval()(x)
        return posterior.mean, (posterior.variance + model.likelihood.noise.mean()).sqrt()


def plain_intervals(model, x, coverages):
    """The model's own Gaussian intervals."""
    mean, sd = plain_moments(model, x)
    halves = [NormalDist().inv_cdf((1 + coverage) / 2) * sd for coverage in coverages]
    return [(mean - half, mean + half) for half in halves]
