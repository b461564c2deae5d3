"""Telling gross errors in the targets from real extremes.

A gross error is a row whose residual is far out, is separated from the tail of the others by a gap, and has
no support from its neighbours. A heavy or skewed tail has no such gap. A peak, or a region where every run
fails, has neighbours that are extreme too.
"""

from typing import NamedTuple

import scipy.stats
import torch
from torch import Tensor

from .. import thresholds
from ..families.base import Cleanable, Output
from ..kriging.left_out import Groups
from ..kriging.variant import Cleaning
from ..runtime.arguments import list_rows
from ..runtime.tensors import median
from ..validation.schemes import LeaveOut
from .rows import Strata, strata_of


class Finding(NamedTuple):
    """What the search for gross errors found.

    Attributes:
        rows: The sorted rows of the gross errors.
        may_be_real: Whether the errors have enough support to be real after all.
        kept: Any other rows that lie beyond a gap, but are too clustered or too many to be taken for errors.
    """

    rows: Tensor
    may_be_real: bool = False
    kept: Tensor | None = None


def screened_residuals(output: Output) -> Tensor:
    """The left-out z (n,). Where the family can, each is predicted without the larger outlying rows."""
    z = output.left_out().z
    candidates = _far_out(z.abs())[: 2 * _most_errors(len(z))]
    return output.deletion_residuals(candidates) if isinstance(output, Cleanable) and len(candidates) else z


def find_gross_errors(
    output: Output,
    z: Tensor,
    strata: Strata | None = None,
    provisional: bool = False,
    clusters_are_real: bool = True,
) -> Finding:
    """The largest set of far-out rows that lies beyond a gap, and is not clustered.

    The gap may be in the residuals `z` (n,), or in the targets themselves, whose tail is often the lighter.
    A model can bend to explain a wrong target. So a `provisional` finding, which a refit will check, may hold
    rows whose residuals are not far out. But if none is, and their targets are of a plausible size, they are
    real: so are the steep edges of a function, when most rows crowd around its optimum.

    In a series errors come in runs, so there it is not true that `clusters_are_real`. Each of the `strata`
    has its own level, and a loud one its own scale.
    """
    of_rows = strata_of(strata, output.features)
    deviations = _quietened((output.targets - _medians(output.targets, of_rows)).abs(), of_rows)
    z = _quietened(z, of_rows)
    suspects = _far_out(z.abs())[: _most_errors(output.n)]
    is_suspect = torch.zeros_like(z, dtype=torch.bool).index_fill(0, suspects, True)
    in_targets = [
        rows
        for rows in _beyond_gaps(deviations)
        if is_suspect[rows].all()
        or (provisional and (is_suspect[rows].any() or _dwarf_the_rest(rows, deviations)))
    ]
    kept = _second_population(deviations)
    for rows in sorted([*_beyond_gaps(z.abs()), *in_targets], key=len, reverse=True):
        if len(output.targets[Cleaning(rows).kept(output.n)].unique()) == 1:
            continue  # rare events, such as a few ones among zeros
        if kept is not None and not _dwarf_the_rest(rows, deviations):
            continue  # the top of a real peak, whose few rows alone would not show that they are clustered
        if not clusters_are_real:
            return Finding(rows, kept=kept)
        shuffled = rows[_random_order(output, rows)]
        chance = min(_chance_of_cluster(output, shuffled, z), _chance_of_corner(output, shuffled))
        if chance > thresholds.REAL_CHANCE:
            return Finding(rows, chance < thresholds.DOUBT_CHANCE / len(rows) ** 2, kept)
        kept = rows if kept is None else kept
    return Finding(suspects[:0], kept=kept)


def _medians(values: Tensor, strata: Tensor) -> Tensor:
    """For each row, the median of the `values` (n,) in its stratum."""
    each = [values[strata == k].sort().values for k in range(int(strata.max()) + 1)]
    return torch.stack([part[len(part) // 2] if len(part) else values[0] for part in each])[strata]


def _quietened(values: Tensor, strata: Tensor) -> Tensor:
    """`values` (n,), with each loud stratum scaled down to the median size of all rows."""
    sizes = values.abs()
    loudness = _medians(sizes, strata) / median(sizes)
    return values / loudness.nan_to_num(1, 1).clamp_min(1)


def _random_order(output: Output, rows: Tensor) -> Tensor:
    """A shuffle of `rows` that is blind to where they lie, to their sizes and to their groups."""
    singles = Groups(torch.arange(len(rows), device=rows.device))
    return LeaveOut(singles, output.features[rows], output.targets[rows]).shuffle(0).argsort()


def _second_population(deviations: Tensor) -> Tensor | None:
    """The sorted rows, if any, that are too many to be errors, and that each dwarf all other `deviations`."""
    ordered, rows = deviations.sort(descending=True, stable=True)
    least, most = _most_errors(len(rows)), int((ordered > 0).sum()) // 2
    gaps = (ordered[least:most] > thresholds.FAR_OUT * ordered[least + 1 : most + 1]).nonzero()[:, 0]
    return rows[: least + int(gaps[-1]) + 1].sort().values if len(gaps) else None


def _dwarf_the_rest(rows: Tensor, deviations: Tensor) -> bool:
    """Whether one of `rows` is far out even beside the most extreme of the other targets."""
    return bool(deviations[rows].max() > thresholds.FAR_OUT * deviations.index_fill(0, rows, 0).max())


def _most_errors(n: int) -> int:
    return int(thresholds.MOST_ERRORS * n)


def _far_out(sizes: Tensor) -> Tensor:
    """The rows whose |z| is more than `FAR_OUT` times the median, the largest first."""
    ordered, rows = sizes.sort(descending=True, stable=True)
    return rows[ordered > thresholds.FAR_OUT * ordered[len(sizes) // 2]]


def _beyond_gaps(sizes: Tensor) -> list[Tensor]:
    """The sorted rows of the k largest `sizes`, for each k at which they are far out and far above the next.

    After each gap, the sizes below it are searched as a sample of their own. Else the errors above would
    raise the ranks of a heavy tail, and its ordinary steps would look like gaps.
    """
    ordered, rows = sizes.sort(descending=True, stable=True)
    # On the host, because a GPU's running sum is not deterministic. Most targets may be equal, and so give 0.
    positive = ordered[ordered > 0].cpu()
    most = min(len(_far_out(positive)), _most_errors(len(sizes))) if len(positive) else 0
    found, count = [], 0
    while count < most and (more := _first_gap(positive[count:], most - count, 2 * _most_errors(len(sizes)))):
        count += more
        found.append(rows[:count].sort().values)
    return found


def _first_gap(ordered: Tensor, most: int, compared: int) -> int:
    """How many of the decreasing sizes `ordered` lie above their first gap: at `most` so many, or else 0.

    In a Pareto tail the spacings k·log(sₖ/sₖ₊₁) are independent and exponential with one mean. So each is
    set against the mean of up to `compared` spacings below it, by the F distribution with 2 and 2m degrees of
    freedom. This is the trimmed Hill test of Bhattacharya, Kallitsis and Stoev (2019). The kth test gets 1/k
    of the level, since there are many. The tail ends at the median.

    Among very many rows the least step can be significant, such as that from one count to the next. So no
    spacing counts for more than `FEW_ROWS` rows, and a gap must be clearly wider than every step below it.
    """
    log_steps = -ordered[: len(ordered) // 2 + 2].log().diff()
    ranks = torch.arange(1, len(log_steps) + 1, device="cpu")
    totals, k = (log_steps * ranks).cumsum(0), ranks[:-1][:most]
    m = (len(log_steps) - k).clamp_max(compared)
    spacings = log_steps[k - 1] * k.clamp_max(thresholds.FEW_ROWS)
    chances = (1 + spacings / (totals[k + m - 1] - totals[k - 1])) ** -m
    steps = -ordered.diff()
    widest_below = steps.flip(0).cummax(0).values.flip(0)[k]
    is_gap = (chances * k < thresholds.GAP_CHANCE) & (steps[k - 1] > thresholds.GAP_STEPS * widest_below)
    return int(k[is_gap][0]) if is_gap.any() else 0


def _chance_of_cluster(output: Output, rows: Tensor, z: Tensor) -> float:
    """The p-value for the shuffled `rows` to lie so near to each other, or to the slopes of a peak.

    The slopes would be the next few rows that are extreme on the same side. If all fell at random, the
    share of rows that are as near to one of them as the nearest earlier one gives independent p-values,
    which Fisher's method joins. Nearness is judged in all inputs together, and along each input alone.
    Only the last `FEW_ROWS` p-values count, so that thousands of errors do not make a slight trend a cluster.
    """
    x = output.width_model().anchors(0).standardise(output.features)
    outward = z * z[rows].sum().sign()
    slopes = outward.index_fill(0, rows, -torch.inf).topk(thresholds.SLOPE_ROWS).indices
    slopes = slopes[outward[slopes] > outward[rows].abs().max() / thresholds.SLOPE_RATIO]
    chain = torch.cat([rows, slopes])
    if len(chain) < 2:
        return 1.0
    log_chances = []
    for earlier in range(max(len(rows) - thresholds.FEW_ROWS, 1), len(chain)):
        row = chain[earlier : earlier + 1]
        squares = (x - x[row]).square().index_fill(0, row, torch.inf)
        distances = torch.cat([squares.sum(1, keepdim=True), squares], 1)
        as_near = (distances <= distances[chain[:earlier]].amin(0)).sum(0).double() / (output.n - 1)
        log_chances.append((1 - (1 - as_near) ** earlier).log())
    evidence = (-2 * torch.stack(log_chances).cpu().cumsum(0)).tolist()
    chances = []
    for links in {len(evidence) - len(slopes), len(evidence)} - {0}:
        together, *alone = scipy.stats.chi2.sf(evidence[links - 1], 2 * links)
        chances += [together, len(alone) * min(alone)]
    return float(min(chances))


def _chance_of_corner(output: Output, rows: Tensor) -> float:
    """The p-value for the shuffled `rows` to lie as far to one side of the inputs as they do, by chance.

    It is Hotelling's test on the normal scores of each column's ranks, so that one far input cannot decide.
    Like the test for a cluster, it takes `FEW_ROWS` rows at most.
    """
    x, n, rows = output.features.T.contiguous(), output.n, rows[: thresholds.FEW_ROWS]
    ordered = x.sort(1).values
    ranks = (torch.searchsorted(ordered, x) + torch.searchsorted(ordered, x, right=True)) / 2
    scores = torch.special.ndtri(ranks.double() / n)
    scores = scores - scores.mean(1, keepdim=True)
    # A rare category keeps its small variance, or one row of it would look like a corner.
    covariance = (scores @ scores.T / n).fill_diagonal_(1)
    mean = scores[:, rows].mean(1)
    statistic = len(rows) * mean @ torch.linalg.solve(covariance, mean) * (n - 1) / (n - len(rows))
    return float(scipy.stats.chi2.sf(statistic.item(), len(x)))


def caution_about(output: Output, found: Finding) -> str | None:
    """The warning about errors that stay in the model, or else about other rows beyond a gap."""
    if output.is_robust:
        return None
    if not len(found.rows):
        return caution_about_kept(output, found)
    return (
        f"{name_rows(output, found.rows)} This model or method cannot set them aside, so the bounds may be "
        'far too wide. Repair or drop them and train again. "rpie+" sets them aside for an exact GP with one '
        "output."
    )


def caution_about_kept(output: Output, found: Finding) -> str | None:
    """The warning about rows that lie beyond a gap, and are kept as real."""
    if found.kept is None:
        return None
    reason = "are too many" if len(found.kept) > _most_errors(output.n) else "lie too close together"
    return (
        f"{name_rows(output, found.kept, 'stand far apart from the others')} They {reason} to be taken for "
        "gross errors, so they are kept as real, and may make the bounds far too wide. If they are codes or "
        "failed runs, drop them and train again. If they are real, method=RPIEPlus(outliers=False) keeps "
        "them without this warning."
    )


def name_rows(output: Output, rows: Tensor, verdict: str = "look like gross errors") -> str:
    """A sentence with the `verdict` on `rows`. A sample of the rows does not know their positions."""
    example = output.units.to_user(output.targets[rows[0]]).item()
    where = ""
    if output.knows_positions:
        positions = output.positions[rows]
        where = f", in {list_rows(torch.bincount(positions) > 0)} (positions from 0, as for .iloc)"
    return f"{len(rows)} of {output.n:,} targets {verdict}, such as {example:g}{where}."
