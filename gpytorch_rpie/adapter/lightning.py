"""The private attributes of Lightning's callbacks that matter here. Lightning itself is not imported."""

from typing import Any

from torch.nn import Module


def averaged_module(callback: Any) -> Module | None:
    """The running average of the weights, if `callback` is a `WeightAveraging` that has begun."""
    average = getattr(callback, "_average_model", None) if hasattr(callback, "_swap_models") else None
    return None if average is None else average.module


def saves_at_step(callback: Any, step: int) -> bool:
    """Whether `callback` is a `ModelCheckpoint` that counts training steps, and is due at this one."""
    period = getattr(callback, "_every_n_train_steps", 0)
    return bool(period) and step % period == 0


def saves_by_time(callback: Any) -> bool:
    """Whether `callback` is a `ModelCheckpoint` that goes by the clock."""
    return getattr(callback, "_train_time_interval", None) is not None
