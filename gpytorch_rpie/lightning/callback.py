"""The Lightning callback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..adapter.requirements import known_noise
from ..adapter.trend import TrendSpec
from ..calibration.api import calibrate, read_method
from ..calibration.calibrator import Calibrator
from ..errors import needs_extra, warn
from ..prediction.calibrated import CalibratedGP
from ..prediction.levels import read_probabilities
from ..prediction.storage import FORMAT
from ..runtime.arguments import require_count
from ..runtime.tensors import map_tensors
from .checkpoints import checkpoint_entry, find_model, load_calibrated
from .scores import Sums, batch_scores, left_out_scores, pooled

# The two packages have different Callback classes, and each Trainer wants its own.
with needs_extra("lightning"):
    _PACKAGES = [name for name in ("lightning.pytorch", "pytorch_lightning") if find_spec(name.split(".")[0])]
    _Callback: Any = type(
        "_Callback", tuple(import_module(name).Callback for name in _PACKAGES or ["lightning"]), {}
    )

# Logged for a monitored figure that could not be computed. EarlyStopping would stop at a missing one or NaN.
_WORST = 1e30


class RPIECallback(_Callback):
    """Calibrates the LightningModule's `ExactGP` when training ends. The result is `calibrated`.

    It logs `rpie_loo_coverage`, `rpie_loo_width` and `rpie_loo_interval_score`, and the same with `val` or
    `test` in place of `loo`. With several coverages each name ends in its own, as in `_90`. Whenever another
    callback monitors one of these, it is computed in time. Training is never affected: a failure only warns.
    Under DDP the ranks share the work. `load_calibrated` reads any checkpoint of the run.

    Args:
        coverage: As in `calibrate`, like `quantiles`, `method`, `trend`, `groups`, `holdout` and `seed`.
        attribute: The dotted name of the model, where the module has several.
        every_n_epochs: Also calibrate and log this often.
        read_batch: Maps a validation batch to `(x, y)` or `(x, y, noise)`. By default a batch is the
            model's inputs, then the targets, then any known noise.
        prefix: The start of the logged names.
    """

    def __init__(
        self,
        coverage: Any = None,
        *,
        quantiles: Any = None,
        method: str | Calibrator = "rpie+",
        trend: TrendSpec = "auto",
        groups: Any = None,
        holdout: Any = None,
        seed: int = 0,
        attribute: str | None = None,
        every_n_epochs: int | None = None,
        read_batch: Callable[[Any], tuple[Any, ...]] | None = None,
        prefix: str = "rpie_",
    ) -> None:
        require_count(seed, "seed", 0)
        if every_n_epochs is not None:
            require_count(every_n_epochs, "every_n_epochs", 1)
        self._settings: dict[str, Any] = {
            name: None if given is None else read_probabilities(given, name)[0]
            for name, given in (("coverage", coverage), ("quantiles", quantiles))
        }
        self._settings |= {
            "method": read_method(method),
            "trend": trend,
            "groups": groups,
            "holdout": holdout,
            "seed": int(seed),
        }
        self.attribute, self.every_n_epochs, self.prefix, self._read_batch = (
            attribute,
            every_n_epochs,
            prefix,
            read_batch,
        )
        self.calibrated: CalibratedGP | None = None
        self._attempted_at: list[Tensor] = []
        self._batches: list[Any] = []
        self._warned_of_mode = False

    @property
    def state_key(self) -> str:
        return f"RPIECallback[{self.attribute or ''}]"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        find_model(pl_module, self.attribute)  # a wrong name should fail now, not after the training
        if sum(other.state_key == self.state_key for other in trainer.callbacks) > 1:
            raise ValueError("Expected one RPIECallback a model, got several. Give one a list of coverages.")

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        model = find_model(pl_module, self.attribute)
        if model.training and getattr(model, "_has_transformed_inputs", False) and not self._warned_of_mode:
            self._warned_of_mode = True
            warn(
                "After validation Lightning left this BoTorch model with transformed training inputs, so "
                "training transforms them twice. Call the model's train() at the start of training_step."
            )

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if dataloader_idx == 0 and self._due(trainer):
            self._batches.append(map_tensors(Tensor.detach, batch))

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        batches, self._batches = self._batches, []
        if self._due(trainer):
            self._log(trainer, pl_module, self._evaluate(trainer, pl_module, batches))

    on_test_epoch_end = on_validation_epoch_end

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._due(trainer):
            self._log(trainer, pl_module, self._evaluate(trainer, pl_module, []))

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if any(_everyones(trainer, self._stale(pl_module))):
            # Training was stopped from outside, and `log` is no longer allowed.
            figures = self._evaluate(trainer, pl_module, [])
            trainer.callback_metrics.update({name: torch.tensor(value) for name, value in figures.items()})
            for logger in trainer.loggers:
                logger.log_metrics(figures, step=trainer.global_step)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        # The run may have resumed from its last epoch, or another callback may have replaced the weights.
        if self._stale(pl_module):
            self._calibrate(pl_module, None)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        with _only_warning("Adding the calibration to the checkpoint"):
            current = None if self._stale(pl_module) else self.calibrated
            entry = checkpoint_entry(pl_module, self.attribute, self._settings, current)
            checkpoint.setdefault(FORMAT, {})[self.attribute or ""] = entry

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self.calibrated, self._attempted_at = None, []
        if checkpoint.get(FORMAT, {}).get(self.attribute or "", {}).get("kind") == "calibrated":
            trend = self._settings["trend"] if callable(self._settings["trend"]) else None
            with _only_warning("Restoring the calibration"):
                self.calibrated = load_calibrated(
                    checkpoint, pl_module, attribute=self.attribute or "", trend=trend
                )

    def _monitors(self, trainer: Any) -> list[Any]:
        return [c for c in trainer.callbacks if str(getattr(c, "monitor", "")).startswith(self.prefix)]

    def _due(self, trainer: Any) -> bool:
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return not trainer.sanity_checking
        done = trainer.current_epoch + 1
        periods = [self.every_n_epochs, *(getattr(c, "every_n_epochs", 1) for c in self._monitors(trainer))]
        last = done == trainer.max_epochs or trainer.global_step == trainer.max_steps
        return last or any(period and done % period == 0 for period in periods)

    def _weights(self, pl_module: Any) -> list[Tensor]:
        model = find_model(pl_module, self.attribute)
        # BoTorch swaps its inputs for transformed ones in eval mode, which is no change.
        swapped = getattr(model, "_has_transformed_inputs", False)
        inputs = [model._original_train_inputs] if swapped else model.train_inputs or ()
        tensors = (*model.parameters(), *model.buffers(), *inputs, model.train_targets, known_noise(model))
        return [tensor for tensor in tensors if tensor is not None]

    def _stale(self, pl_module: Any) -> bool:
        now, then = self._weights(pl_module), self._attempted_at
        return len(now) != len(then) or not all(_unchanged(a, b) for a, b in zip(now, then, strict=True))

    def _calibrate(self, pl_module: Any, group: Any) -> None:
        self.calibrated, self._attempted_at = None, [t.detach().clone() for t in self._weights(pl_module)]
        with _only_warning("Calibration"):
            model = find_model(pl_module, self.attribute)
            self.calibrated = calibrate(model, **self._settings, progress=False, process_group=group)

    def _evaluate(self, trainer: Any, pl_module: Any, batches: list[Any]) -> dict[str, float]:
        if any(_everyones(trainer, self._stale(pl_module))):
            self._calibrate(pl_module, dist.group.WORLD if _distributed(trainer) else None)
        parts: list[Sums] | None = None
        if self.calibrated is not None:
            with _only_warning("Scoring the intervals (read_batch= says how to read a batch)"):
                count = len(find_model(pl_module, self.attribute).train_inputs)
                data = [self._read_batch(b) if self._read_batch else _unpack(b, count) for b in batches]
                stage = "test" if trainer.testing else "val"
                parts = [
                    left_out_scores(self.calibrated),
                    *(batch_scores(self.calibrated, stage, *d) for d in data),
                ]
        ranks = _everyones(trainer, parts)
        if None in ranks:
            return {c.monitor: _WORST if c.mode == "min" else -_WORST for c in self._monitors(trainer)}
        return {self.prefix + name: mean for name, mean in pooled([p for own in ranks for p in own]).items()}

    def _log(self, trainer: Any, pl_module: Any, figures: dict[str, float]) -> None:
        pl_module.log_dict(figures, batch_size=1, sync_dist=_distributed(trainer))


def _unpack(batch: Any, inputs: int) -> tuple[Any, ...]:
    if not isinstance(batch, (tuple, list)) or len(batch) < 2:
        raise TypeError(f"A batch must be (x, y), got {type(batch).__name__}.")
    flat = inputs > 1 and isinstance(batch[0], Tensor)
    return (tuple(batch[:inputs]), *batch[inputs:]) if flat else tuple(batch)


def _unchanged(now: Tensor, then: Tensor) -> bool:
    return now.shape == then.shape and bool(now.isclose(then.to(now), rtol=0, atol=0, equal_nan=True).all())


def _distributed(trainer: Any) -> bool:
    return trainer.world_size > 1 and dist.is_initialized()


def _everyones(trainer: Any, value: Any) -> list[Any]:
    values = [value] * trainer.world_size
    if _distributed(trainer):
        dist.all_gather_object(values, value)
    return values


@contextmanager
def _only_warning(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        warn(f"{what} failed, and the weights are kept. {type(error).__name__}: {error}")
