"""`cross_validate`: train and calibrate again without each fold, and test on that fold."""

import inspect
import random
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from ..adapter.requirements import variational_layers
from ..calibration.api import calibrate
from ..calibration.arguments import names_a_column
from ..calibration.forecasts.order import read_arrivals
from ..data.series import number_groups
from ..data.tables import Columns
from ..data.types import ArrayLike, InputsLike, Labels
from ..errors import RPIEError, RPIEWarning, raise_if_out_of_memory, warn
from ..models.fitting import fit
from ..models.kriging_gp import KrigingGP
from ..prediction.calibrated import CalibratedGP
from ..runtime.arguments import as_tensor, require_count, warn_if_reordered
from ..runtime.tensors import private_random_state
from ..runtime.workers import progress_bar
from ..validation.levels import read_probabilities, tails
from .folds import Observed, both_intervals, forecasts, ordered_folds, shuffled_folds, take
from .regions import Column, as_column, read_inputs, split_columns
from .report import CrossValidation, Trial

# A backtest's forecasts fall into so many stretches, which count as groups. More would be too short to be
# independent, and fewer would say too little about their spread.
_STRETCHES = 10
# The numbers and the lists of rows by which one warning differs between folds.
_PARTICULARS = re.compile(r"(?<!Output )\b(rows? )?\d[\d.,e+\- ]*(and \d+ more)?")


def cross_validate(
    x: InputsLike,
    y: ArrayLike,
    coverage: float = 0.9,
    *,
    train: Callable[..., Module | tuple[Module, Module]] | None = None,
    folds: int = 5,
    groups: Labels | None = None,
    order: int | str | Labels | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> CrossValidation:
    """Check the calibrated and the plain interval on rows that neither training nor calibration saw.

    Each fold trains and calibrates a new model, on fewer rows than the final one. The result says nothing of
    new points that are unlike these rows. Rows that belong together flatter it, unless they have `groups`.

    Args:
        x: The n inputs: a tensor, an array, any table, or a tuple for a model with several inputs.
        y: The targets, (n,) or (n, t). Rows come first, also for a batch model.
        coverage: The share that the interval should cover.
        train: `train(x, y)` gets a fold's rows in the type that they came in, and returns a new, trained
            model, or `(model, likelihood)`. By default it fits a `KrigingGP`.
        folds: How many models to train.
        groups: (n,) labels. A group stays in one fold, and the confidence intervals allow for it.
        order: As in `calibrate`, and makes this a backtest of the later half of the rows. Each fold trains on
            all earlier rows. It then forecasts one `horizon` at a time, and takes in those rows by `update`.
        seed: Seeds the folds, `calibrate`, and the global generators while `train` runs. They are restored.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.
        **options: Those of `calibrate`, and without `train` those of `KrigingGP` and `fit`. `noise` is
            the known noise variance, as a number or for each row. It serves the tested rows, and a `train`
            with a parameter of that name gets the training rows' share.

    Returns:
        A report to print, with both intervals in `calibrated` and `plain`.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> x, y = rpie.testfunctions.sample_wing_weight(60)
        >>> check = rpie.cross_validate(x[:, :3], y, 0.8, folds=2, method="scale")
        >>> check.calibrated.lower.shape, check.calibrated.coverage.count
        (torch.Size([60]), 60)
    """
    if len(shares := read_probabilities(coverage, "coverage")[0]) > 1:
        raise ValueError(f"coverage must be one number, got {coverage!r}. Make one call for each.")
    require_count(folds, "folds", 2 if order is None else 1)
    require_count(seed, "seed", 0)
    data, targets = Observed(x, y, options.pop("noise", None)), as_tensor(y, "y").detach()
    per_row = {"groups": groups, "order": None if names_a_column(order) else order}
    _check_rows(len(targets), x=x, y=y, noise=data.noise, **per_row)
    options |= {"coverage": shares[0], "order": order, "seed": seed, "progress": False}
    trainer = _Trainer(train, options)
    times = None if order is None else _read_times(x, order)
    labels = np.arange(len(targets)) if groups is None else number_groups(groups)
    fold = shuffled_folds(labels, folds, seed) if times is None else ordered_folds(times.values, folds)
    observed, joint = targets.cpu().double().numpy().reshape(len(targets), -1), bool(options.get("joint"))
    plain_levels = tails(1 - (1 - shares[0]) / (observed.shape[1] if joint else 1))

    tested, ends, caught = [], [], []
    with progress_bar(progress, "Cross-validating", folds) as bar:
        for index in range(folds):
            seen = np.flatnonzero(fold != index if times is None else fold < index)
            with _in_fold(index, targets.device, seed) as raised:
                predictor = trainer.predictor(data, seen, per_row)
                unseen = np.flatnonzero(fold == index)
                for current, rows in forecasts(predictor, data, unseen, times, options.get("horizon")):
                    tested.append(rows)
                    ends.append(both_intervals(current, data.take(rows), plain_levels))
            caught.append(raised)
            bar.update()
    _warn_once_each(caught)

    bounds, is_tested = _in_row_order(tested, ends, observed.shape), np.zeros((len(fold), 1), bool)
    for run, rows in enumerate(tested):
        is_tested[rows] = True
        if times is not None:
            labels[rows] = run * _STRETCHES // len(tested)
    columns = read_inputs(x, predictor._family.layout.table)
    trial = Trial(np.where(is_tested, observed, np.nan), columns, labels, times, shares[0], joint)
    return CrossValidation(trial, bounds.reshape(4, *targets.shape), fold)


class _Trainer:
    """Makes each fold's predictor, and watches that `train` carries nothing over from other rows."""

    def __init__(self, train: Callable[..., Any] | None, options: dict[str, Any]) -> None:
        self._train, self._options = train or self._fit_kriging, _taken_by(calibrate, options)
        self._fit_options, self._earlier = _taken_by(fit, options), set[Tensor]()
        others = {name: value for name, value in options.items() if name not in self._options}
        self._model_options = _taken_by(KrigingGP, others)
        for name in options.keys() & {"data", "process_group"}:
            raise ValueError(f"Leave {name}= out: one process gives each model its own fold's rows as data.")
        for name in others.keys() - ({} if train else self._model_options | self._fit_options):
            raise TypeError(
                f"Expected options of calibrate, or without train= those of KrigingGP and fit, got {name}=. "
                "Check its spelling, or set it inside train."
            )

    def _fit_kriging(self, x: Any, y: Any, noise: Any = None) -> Module:
        fit(model := KrigingGP(x, y, noise=noise, **self._model_options), **self._fit_options)
        return model

    def predictor(self, data: Observed, seen: np.ndarray, per_row: dict[str, Any]) -> CalibratedGP:
        """Train and calibrate on the `seen` rows, to which the options `per_row` are cut too."""
        x, y, noise = data.take(seen)
        cut = {name: take(values, seen) for name, values in per_row.items() if values is not None}
        options = self._options | cut
        model = self._train(x, y, **_taken_by(self._train, {} if noise is None else {"noise": noise}))
        if isinstance(model, tuple) and len(model) == 2:
            model, options["likelihood"] = model
        if not isinstance(model, Module):
            raise TypeError(f"train must return a model or (model, likelihood), got {type(model).__name__}.")
        is_exact = isinstance(model, ExactGP)
        if not is_exact and variational_layers(model):
            options["data"] = data.take(seen)[:2]
        predictor = calibrate(model, **options)
        parts = [model, options.get("likelihood") or model]
        parameters = {each for part in parts for each in part.parameters() if each.requires_grad}
        has_all_rows = is_exact and predictor._family.as_calibrated.outputs[0].n == len(data.y)
        if has_all_rows or parameters & self._earlier:
            warn(
                "The model holds all rows, or shares parameters with the last fold's, so it may have seen "
                "the tested rows. Build the model and its likelihood anew inside train, from its arguments."
            )
        self._earlier = parameters
        return predictor


def _taken_by(function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """Those `options` that `function` has a parameter for."""
    return {name: value for name, value in options.items() if name in inspect.signature(function).parameters}


def _check_rows(count: int, **given: Any) -> None:
    """Raise unless all that is `given` for each row has `count` rows."""
    warn_if_reordered(given)
    for name, values in given.items():
        if name == "x" or np.ndim(values):
            lengths = sorted({len(column) for column in split_columns(values).values()})
            if lengths != [count]:
                raise ValueError(f"{name} must have {count} rows, as y has, got {lengths}. Put rows first.")


def _read_times(x: Any, order: Any) -> Column:
    """The time column, or the ranks of an order of arrival."""
    if not names_a_column(order):
        ranks = np.unique(read_arrivals(order).cpu().numpy(), return_inverse=True)[1]
        return Column("order of arrival", ranks.astype(float), [], None)
    columns = split_columns(x)
    name = list(columns)[Columns(list(columns), {}).position(order, "order")]
    times = as_column(name, columns[name])
    if times.categories or np.isnan(times.values).any():
        raise ValueError(
            f"order must be a column of numbers or dates, but {name!r} has text or missing values. Convert "
            "it, as with pandas.to_datetime, and drop rows without a time."
        )
    return times


def _in_row_order(tested: list[np.ndarray], ends: list[Tensor], shape: tuple[int, ...]) -> Tensor:
    """(4, n, t) from the `ends` of each run of `tested` rows, with NaN for the other rows."""
    if not tested:
        raise ValueError("No later row lies within the horizon of the row before it. Pass a longer horizon=.")
    joined = torch.cat(ends, 1)
    rows = torch.from_numpy(np.concatenate(tested)).to(joined.device)
    if joined.shape[1:] != (len(rows), shape[1]):
        raise ValueError(
            f"y must have a column for each of {joined[0].numel() // len(rows)} outputs, got {shape[1]}."
        )
    return joined.new_full((4, *shape), torch.nan).index_copy(1, rows, joined)


@contextmanager
def _in_fold(index: int, device: torch.device, seed: int) -> Iterator[list[warnings.WarningMessage]]:
    """A block with its own random state, whose warnings are held back, and whose errors name the fold."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        with private_random_state(device, seed), warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            np.random.seed(seed % 2**32)
            random.seed(int(seed))
            yield raised
    except Exception as error:
        raise_if_out_of_memory(error)
        is_known = isinstance(error, RPIEError) or type(error) in (ValueError, TypeError)
        message = f"In fold {index}: {type(error).__name__}: {_own_rows(error)}"
        raise (type(error) if is_known else RuntimeError)(message) from error
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _own_rows(message: object) -> str:
    """A fold's `message`, with a reminder if it numbers rows."""
    return f"{message}" + " Rows are numbered within the fold." * bool(re.search(r"\brows? \d", str(message)))


def _warn_once_each(caught: list[list[warnings.WarningMessage]]) -> None:
    """Give each kind of warning once, in the words of the first fold that raised it."""
    kinds: dict[tuple[type, str], dict[int, warnings.WarningMessage]] = {}
    for index, raised in enumerate(caught):
        for each in raised:
            kind = each.category, _PARTICULARS.sub("", str(each.message))
            kinds.setdefault(kind, {}).setdefault(index, each)
    for by_fold in kinds.values():
        index, first = next(iter(by_fold.items()))
        count = f"(In {len(by_fold)} of {len(caught)} folds, first in fold {index}.)"
        message = f"{_own_rows(first.message)} {count}"
        if first.category is RPIEWarning:
            warn(message)
        else:
            warnings.warn_explicit(message, first.category, first.filename, first.lineno)
