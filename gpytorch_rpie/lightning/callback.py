"""The Lightning callback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch
import torch.distributed as dist
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from ..adapter.botorch.held_data import has_swapped_inputs
from ..adapter.copying.wrappers import bare_modules
from ..adapter.exact.trend import TrendSpec
from ..adapter.requirements import variational_layers
from ..calibration.api import calibrate, read_method
from ..calibration.calibrator import Calibrator
from ..calibration.forecasts.order import check_ordered_options
from ..data.types import ColumnChoice, Duration, Labels, Observations, Probabilities, Support
from ..errors import UnsupportedModelError, needs_extra, warn
from ..files.format import FORMAT, State
from ..prediction.calibrated import CalibratedGP
from ..prediction.support import read_support
from ..runtime.arguments import require_count
from ..runtime.tensors import map_tensors
from ..validation.levels import read_probabilities
from ..validation.schemes import Scheme
from .checkpoints import checkpoint_entry, is_built_in, load_calibrated
from .finding import Batches, find_likelihood, find_model, saved_module, weights_of
from .scores import Sums, batch_scores, left_out_scores, pooled

# These classes come from lightning.pytorch or from pytorch_lightning.
Trainer = Any
LightningModule = Any

# The two packages have different Callback classes, and each Trainer wants its own.
with needs_extra("lightning"):
    _PACKAGES = [name for name in ("lightning.pytorch", "pytorch_lightning") if find_spec(name.split(".")[0])]
    _BASES = tuple(import_module(name).Callback for name in _PACKAGES or ["lightning"])
    _Callback: Any = type("_Callback", _BASES, {})

# Logged for a monitored figure that could not be computed. EarlyStopping would stop at a missing one or NaN.
_WORST = 1e30


class RPIECallback(_Callback):
    """Calibrates the LightningModule's GP when training ends. The result is `calibrated`.

    It logs `rpie_loo_coverage`, `rpie_loo_width` and `rpie_loo_interval_score`, and the same with `val` or
    `test` in place of `loo`. With several coverages each name ends in its own, as in `_90`. Whenever another
    callback monitors one of these, it is computed in time. Training is never affected: a failure only warns.
    Under DDP the ranks share the work. `load_calibrated` reads any checkpoint of the run.

    Args:
        coverage: As in `calibrate`, like `quantiles`, `method`, `trend`, `groups`, `holdout`, `seed`,
            `joint`, `strata`, `support`, `num_neighbors`, `mixture`, `order`, `horizon`, `window` and
            `scheme`.
        data: For a model that holds no data: "train" for the trainer's training loader, "validation" to use
            its validation loader as a holdout, or as in `calibrate`. By default it is the first of these two
            that the model allows.
        likelihood: For a model that holds none. By default it is the only one in the LightningModule.
        attribute: The dotted name of the model, where the module has several.
        every_n_epochs: Also calibrate and log this often.
        read_batch: Maps a batch to `(x, y)` or `(x, y, noise)`. By default a batch is the model's inputs,
            then the targets, then any known noise.
        prefix: The start of the logged names.

    Examples:
        >>> from lightning.pytorch import Trainer
        >>> callback = RPIECallback(0.9, support="counts", every_n_epochs=10)
        >>> trainer = Trainer(callbacks=[callback], logger=False)
        >>> callback.calibrated is None  # until trainer.fit has run
        True
    """

    def __init__(
        self,
        coverage: Probabilities | None = None,
        *,
        quantiles: Probabilities | None = None,
        method: str | Calibrator = "rpie+",
        trend: TrendSpec = "auto",
        groups: Labels | None = None,
        holdout: Observations | None = None,
        seed: int = 0,
        attribute: str | None = None,
        every_n_epochs: int | None = None,
        read_batch: Callable[[Any], tuple[Any, ...]] | None = None,
        prefix: str = "rpie_",
        joint: bool = False,
        strata: ColumnChoice | None = None,
        support: Support | None = None,
        data: Observations | str | None = None,
        likelihood: Module | None = None,
        num_neighbors: int | None = None,
        mixture: bool = False,
        order: int | str | Labels | None = None,
        horizon: float | Duration | None = None,
        window: int | None = None,
        scheme: Scheme | None = None,
    ) -> None:
        if isinstance(data, str) and data not in ("train", "validation"):
            raise ValueError(f'data must be "train", "validation", (x, y) or a DataLoader, got {data!r}.')
        require_count(seed, "seed", 0)
        check_ordered_options(
            order, horizon, window, groups=groups, holdout=holdout, joint=joint, scheme=scheme
        )
        if every_n_epochs is not None:
            require_count(every_n_epochs, "every_n_epochs", 1)
        self._settings: State = {
            name: None if given is None else read_probabilities(given, name)[0]
            for name, given in (("coverage", coverage), ("quantiles", quantiles))
        }
        self._settings |= {
            "method": read_method(method),
            "trend": trend,
            "groups": groups,
            "holdout": holdout,
            "seed": int(seed),
            "joint": bool(joint),
            "strata": strata,
            "support": read_support(support),
            "num_neighbors": num_neighbors,
            "mixture": bool(mixture),
            "order": order,
            "horizon": horizon,
            "window": window,
            "scheme": scheme,
        }
        self.attribute, self.every_n_epochs, self.prefix = attribute, every_n_epochs, prefix
        self._read_batch, self._data, self._likelihood = read_batch, data, likelihood
        self.calibrated: CalibratedGP | None = None
        self._attempted_at: list[Tensor] = []
        self._batches: list[object] = []
        self._warned_of_mode = False

    @property
    def state_key(self) -> str:
        return f"RPIECallback[{self.attribute or ''}]"

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if sum(other.state_key == self.state_key for other in trainer.callbacks) > 1:
            raise ValueError("Expected one RPIECallback a model, got several. Give one a list of coverages.")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A wrong name should fail now and not after the training, but `configure_model` runs after `setup`.
        find_model(pl_module, self.attribute)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: object, batch: object, batch_idx: int
    ) -> None:
        parts = self._model_of(pl_module).modules()
        if not self._warned_of_mode and any(m.training and has_swapped_inputs(m) for m in parts):
            self._warned_of_mode = True
            warn(
                "After validation Lightning left this BoTorch model with transformed training inputs, so "
                "training transforms them twice. Call the model's train() at the start of training_step."
            )
        # Only a ModelCheckpoint that counts training steps has such a period.
        periods = [getattr(other, "_every_n_train_steps", 0) for other in self._monitors(trainer, "loo")]
        if any(period and trainer.global_step % period == 0 for period in periods):
            _log_directly(trainer, self._evaluate(trainer, self._saved(trainer, pl_module), []))

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: object,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if dataloader_idx == 0 and self._due(trainer, validating=True):
            self._batches.append(map_tensors(lambda part: part.detach().clone(), batch))

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        batches, self._batches = self._batches, []
        if self._due(trainer, validating=True):
            figures = self._evaluate(trainer, self._saved(trainer, pl_module, validating=True), batches)
            pl_module.log_dict(figures, batch_size=1, sync_dist=_distributed(trainer))

    on_test_epoch_end = on_validation_epoch_end

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._due(trainer):
            figures = self._evaluate(trainer, self._saved(trainer, pl_module), [])
            pl_module.log_dict(figures, batch_size=1, sync_dist=_distributed(trainer))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = self._saved(trainer, pl_module)
        if any(_everyones(trainer, self._stale(module))):  # training was stopped from outside
            _log_directly(trainer, self._evaluate(trainer, module, []))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # The run may have resumed from its last epoch, or another callback may have replaced the weights.
        if self._stale(pl_module):
            self._calibrate(trainer, pl_module, None)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: State) -> None:
        with _only_warning("Adding the calibration to the checkpoint"):
            module = self._saved(trainer, pl_module)
            path, model = find_model(module, self.attribute)
            calibrated = None if self._stale(module) else self.calibrated
            entry = checkpoint_entry(model, path, self._settings, calibrated)
            likelihood = self._likelihood_of(module)
            for name, part in bare_modules(module):
                if part is likelihood:
                    entry["likelihood_path"] = name
            checkpoint.setdefault(FORMAT, {})[self.attribute or ""] = entry

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: State) -> None:
        self.calibrated, self._attempted_at = None, []
        if checkpoint.get(FORMAT, {}).get(self.attribute or "", {}).get("kind") == "calibrated":
            trend = self._settings["trend"] if callable(self._settings["trend"]) else None
            with _only_warning("Restoring the calibration"):
                self.calibrated = load_calibrated(
                    checkpoint,
                    pl_module,
                    attribute=self.attribute or "",
                    trend=trend,
                    likelihood=self._likelihood,
                    scheme=self._settings.get("scheme"),
                    method=None if is_built_in(self._settings["method"]) else self._settings["method"],
                )

    def _saved(self, trainer: Trainer, pl_module: Module, validating: bool = False) -> Module:
        return saved_module(trainer, pl_module, self, validating)

    def _model_of(self, module: Module) -> Any:
        return find_model(module, self.attribute)[1]

    def _likelihood_of(self, module: Module) -> Module | None:
        return find_likelihood(module, self._model_of(module), self._likelihood)

    def _monitors(self, trainer: Trainer, stage: str = "") -> list[Any]:
        start = self.prefix + stage
        return [other for other in trainer.callbacks if str(getattr(other, "monitor", "")).startswith(start)]

    def _due(self, trainer: Trainer, validating: bool = False) -> bool:
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return not trainer.sanity_checking
        done = trainer.current_epoch + 1
        periods = [self.every_n_epochs, *(getattr(c, "every_n_epochs", 1) for c in self._monitors(trainer))]
        # A checkpoint that goes by steps or by time takes the latest figure, so that must be fresh.
        for other in self._monitors(trainer):
            by_time = getattr(other, "_train_time_interval", None) is not None
            by_steps = not getattr(other, "every_n_epochs", 1)
            has_figure = validating and other in self._monitors(trainer, "val")
            periods.append(int(by_time or (by_steps and has_figure)))
        last = done == trainer.max_epochs or trainer.global_step == trainer.max_steps
        return last or any(period and done % period == 0 for period in periods)

    def _weights(self, module: Module) -> list[Tensor]:
        parts = self._model_of(module), self._likelihood_of(module)
        return [tensor for part in parts if part is not None for tensor in weights_of(part)]

    def _stale(self, module: Module) -> bool:
        now, then = self._weights(module), self._attempted_at
        return len(now) != len(then) or not all(_unchanged(a, b) for a, b in zip(now, then, strict=True))

    def _calibrate(self, trainer: Trainer, module: Module, group: "dist.ProcessGroup | None") -> None:
        self.calibrated, self._attempted_at = None, [t.detach().clone() for t in self._weights(module)]
        model = self._model_of(module)
        settings: State = self._settings | {"likelihood": self._likelihood_of(module), "process_group": group}
        with _only_warning("Calibration"):
            *firsts, last = self._sources(trainer, model)
            for source in firsts:
                with suppress(UnsupportedModelError):
                    self.calibrated = calibrate(model, **settings | source, progress=False)
                    return
            self.calibrated = calibrate(model, **settings | last, progress=False)

    def _sources(self, trainer: Trainer, model: Module) -> list[State]:
        """The arguments that give the model its rows, in the order in which they are tried."""
        training, validation = (
            None if loader is None or loader == [] else Batches(loader, self._read_batch)
            for loader in (trainer.train_dataloader, trainer.val_dataloaders)
        )
        if isinstance(self._data, str):
            source: State = {"data": training} if self._data == "train" else {"holdout": validation}
            if None in source.values():
                raise ValueError(f"data={self._data!r} needs that loader, but the trainer has none.")
            return [source]
        sources: list[State]
        if self._data is not None or isinstance(model, ExactGP) or not variational_layers(model):
            sources = [{"data": self._data}]
        else:
            sources = [] if training is None else [{"data": training}]
        if validation is not None and self._settings["holdout"] is None and self._settings["order"] is None:
            sources.append({"holdout": validation})
        return sources or [{}]

    def _evaluate(self, trainer: Trainer, module: Module, batches: list[object]) -> dict[str, float]:
        if any(_everyones(trainer, self._stale(module))):
            self._calibrate(trainer, module, dist.group.WORLD if _distributed(trainer) else None)
        parts: list[Sums] | None = None
        if self.calibrated is not None:
            with _only_warning("Scoring the intervals (read_batch= says how to read a batch)"):
                model = self._model_of(module)
                count = len(model.train_inputs) if isinstance(model, ExactGP) else 1
                data = [self._read_batch(b) if self._read_batch else _unpack(b, count) for b in batches]
                stage = "test" if trainer.testing else "val"
                left_out = left_out_scores(self.calibrated)
                parts = [left_out, *(batch_scores(self.calibrated, stage, *batch) for batch in data)]
        ranks = _everyones(trainer, parts)
        if None in ranks:
            return {
                c.monitor: -_WORST if getattr(c, "mode", "min") == "max" else _WORST
                for c in self._monitors(trainer)
            }
        means = pooled([part for rank in ranks for part in rank])
        return {self.prefix + name: mean for name, mean in means.items()}


def _log_directly(trainer: Trainer, figures: dict[str, float]) -> None:
    """For hooks in which `log` is not allowed, or would keep its figure for later steps too."""
    for name, value in figures.items():
        trainer.callback_metrics[name] = torch.tensor(value, device="cpu")
    for logger in trainer.loggers:
        logger.log_metrics(figures, step=trainer.global_step)


def _unpack(batch: object, inputs: int) -> tuple[Any, ...]:
    if not isinstance(batch, (tuple, list)) or len(batch) < 2:
        raise TypeError(f"A batch must be (x, y), got {type(batch).__name__}.")
    flat = inputs > 1 and isinstance(batch[0], Tensor)
    return (tuple(batch[:inputs]), *batch[inputs:]) if flat else tuple(batch)


def _unchanged(now: Tensor, then: Tensor) -> bool:
    return now.shape == then.shape and bool(now.isclose(then.to(now), rtol=0, atol=0, equal_nan=True).all())


def _distributed(trainer: Trainer) -> bool:
    return trainer.world_size > 1 and dist.is_initialized()


def _everyones(trainer: Trainer, value: Any) -> list[Any]:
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
