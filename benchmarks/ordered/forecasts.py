"""Forecasts at leads 1 to 12, walked forward one row at a time, beside the plain interval and peers.

    python benchmarks forecasts --data FOLDER [--peers] [--chronos]   # the five real series
    python benchmarks forecasts --seeds 4                             # generated series

`--peers` needs statsforecast and MAPIE. `--chronos` needs chronos-forecasting, which downloads Chronos-2.
"""

import argparse
import warnings

import numpy as np
import series as source
import torch
from common import add_job_arguments, print_table, run_jobs
from series import LEADS, STEP, TRAINING_ROWS

import gpytorch_rpie as rpie

NORMAL = 1.6448536269514722
# The peers are slow, so they are brought up to date at every fourth origin.
PEER_STRIDE = 4
# Chronos-2 forecasts from every fifth origin, and reads this many rows.
CHRONOS_STRIDE, CONTEXT = 5, 640


def judge(y, lower, upper):
    """The coverage at each lead, and the mean interval score, from arrays (origins, leads)."""
    score = upper - lower + 20 * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0))
    return ((lower <= y) & (y <= upper)).mean(0).tolist(), float(score.mean())


def ours(model, series, rows):
    """The bounds from each origin, whether the model was called stale, and whether a season was reported."""
    t, y, ends, has_season = series.t, series.y, [], False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forecast = rpie.calibrate(model, 0.9, order=0, horizon=LEADS * STEP)
        for ahead in rows:
            ends.append(torch.stack(forecast.interval(t[ahead])).numpy())
            forecast = forecast.update(t[ahead[:1]], y[ahead[:1]])
            if ahead[0] % 20 == 0:
                has_season |= any("repeat" in note for note in forecast.report.notes)
    return np.stack(ends, 1), any("stale" in str(each.message) for each in caught), has_season


def chronos_bounds(series, rows):
    """Chronos-2 (Ansari and others, 2025), a pretrained forecaster, as it comes."""
    from chronos import Chronos2Pipeline

    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
    contexts = [series.y[: ahead[0]][-CONTEXT:].float() for ahead in rows]
    quantiles, _ = pipeline.predict_quantiles(contexts, LEADS, quantile_levels=[0.05, 0.95], batch_size=32)
    return torch.cat(quantiles).permute(2, 0, 1).numpy()


def statsforecast_bounds(series, rows):
    """MSTL with a season, else exponential smoothing: its own model and its own interval."""
    from statsforecast.models import MSTL, AutoETS

    y = series.y.numpy()
    model = (MSTL(series.season) if series.season else AutoETS()).fit(y[: rows[0, 0]])
    results = [model.forward(y[: ahead[0]], LEADS, level=[90]) for ahead in rows]
    return np.array([[each[name] for each in results] for name in ("lo-90", "hi-90")])


def mapie_bounds(method, centres, y, rows):
    """One MAPIE regressor for each lead, around the GP's own forecasts `centres` (n, leads)."""
    from mapie.regression import TimeSeriesRegressor
    from sklearn.linear_model import LinearRegression

    identity, ends = LinearRegression().fit([[0], [1]], [0, 1]), np.empty((2, *rows.shape))
    for lead in range(LEADS):
        x, known = centres[:, lead, None], rows[0, 0]
        peer = TimeSeriesRegressor(identity, method, cv="prefit").fit(x[LEADS:known], y[LEADS:known])
        for first in range(0, len(rows), PEER_STRIDE):
            seen, known = slice(known, rows[first, 0]), rows[first, 0]
            if first and method == "aci":
                peer.adapt_conformal_inference(x[seen], y[seen], gamma=0.01, confidence_level=0.9)
            if first:
                peer.update(x[seen], y[seen])
            block = slice(first, first + PEER_STRIDE)
            _, bounds = peer.predict(x[rows[block, lead]], confidence_level=0.9, allow_infinite_bounds=True)
            # ACI can ask for an infinite interval, which is scored as the range of the series so far.
            ends[:, block, lead] = np.nan_to_num(
                bounds[..., 0].T, neginf=y[:known].min(), posinf=y[:known].max()
            )
    return ends


def run(name, seed, training_rows, folder, peers, chronos):
    """For each method, its coverage at each lead and its score over the plain interval's."""
    length = 1200 if training_rows == TRAINING_ROWS else 4 * training_rows
    series = source.real(folder, name) if folder else source.generated(name, seed, length)
    model, y = source.trained(series, training_rows), series.y.numpy()
    rows = np.arange(training_rows, len(y) - LEADS + 1)[:, None] + np.arange(LEADS)
    error, sd = (part.numpy() for part in source.plain_forecasts(model, series))
    centres = y[:, None] - error
    plain = np.stack([(centres + side * NORMAL * sd)[rows, np.arange(LEADS)] for side in (-1, 1)])

    def entry(bounds, origins=slice(None)):
        coverage, score = judge(y[rows[origins]], *bounds)
        return {"coverage": coverage, "ratio": score / judge(y[rows[origins]], *plain[:, origins])[1]}

    bounds, stale, has_season = ours(model, series, rows)
    results = {"plain": entry(plain), "order=": entry(bounds) | {"stale": stale, "season": has_season}}
    if name in source.LOUD:
        is_loud, is_inside = source.LOUD[name](rows), (bounds[0] <= y[rows]) & (y[rows] <= bounds[1])
        results["order="]["parts"] = [float(is_inside[part].mean()) for part in (is_loud, ~is_loud)]
    if chronos:
        some = slice(None, None, CHRONOS_STRIDE)
        results["order=, same origins"] = entry(bounds[:, some], some)
        results["Chronos-2"] = entry(chronos_bounds(series, rows[some]), some)
    if peers:
        some = slice(None, None, PEER_STRIDE)
        results["statsforecast"] = entry(statsforecast_bounds(series, rows[some]), some)
        results["MAPIE EnbPI"] = entry(mapie_bounds("enbpi", centres, y, rows))
        results["MAPIE ACI"] = entry(mapie_bounds("aci", centres, y, rows))
    return results


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", default="", help="the folder that holds series/")
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--chronos", action="store_true")
    parser.add_argument("--kinds", nargs="+", default=source.GENERATED, choices=source.GENERATED)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--rows", type=int, default=TRAINING_ROWS, help="training rows of generated series")
    add_job_arguments(parser)
    arguments = parser.parse_args()
    names, seeds = (source.REAL, [0]) if arguments.data else (arguments.kinds, range(arguments.seeds))
    settings, done = (arguments.rows, arguments.data, arguments.peers, arguments.chronos), {}
    run_jobs(run, [(name, seed, *settings) for name in names for seed in seeds], arguments, done)

    table, ratios = [], {}
    for name in names:
        runs = [done[(name, seed, *settings)] for seed in seeds]
        for method in runs[0]:
            coverage = np.array([each[method]["coverage"] for each in runs])
            each_ratio, by_lead = [each[method]["ratio"] for each in runs], coverage.mean(0)
            ratios.setdefault(method, []).append(geometric_mean(each_ratio))
            counts = [sum(each[method].get(key, 0) for each in runs) for key in ("stale", "season")]
            parts = np.mean([each[method].get("parts", []) for each in runs], 0)
            table.append(
                [
                    name,
                    method,
                    f"{coverage.mean():.1%}",
                    f"{coverage.mean(1).min():.1%} to {coverage.mean(1).max():.1%}",
                    f"{by_lead.min():.1%} to {by_lead.max():.1%}",
                    f"{ratios[method][-1]:.3f}",
                    f"{max(each_ratio):.3f}",
                    *(f"{count} of {len(runs)}" if method == "order=" else "" for count in counts),
                    ", ".join(f"{part:.1%}" for part in parts),
                ]
            )
    header = ["series", "method", "coverage", "by run", "by lead", "score", "worst run", "stale", "season"]
    print_table([*header, "loud, quiet"], table)
    print_table(
        ["method", "geometric mean score"], [[m, f"{geometric_mean(r):.3f}"] for m, r in ratios.items()]
    )


if __name__ == "__main__":
    main()
