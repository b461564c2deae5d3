"""Models whose parameters hold a batch of posterior draws, as after `pyro_load_from_samples`."""

from typing import Any

from gpytorch.kernels import Kernel

# The dimensions of each parameter of GPyTorch's kernels that are no batch.
_EVENT_DIMENSIONS = {
    "raw_lengthscale": 2,
    "raw_period_length": 2,
    "raw_variance": 2,
    "raw_alpha": 1,
    "raw_offset": 1,
    "raw_outputscale": 0,
    "raw_constant": 1,
}


def declare_batches(duplicate: Any) -> None:
    """Give each of GPyTorch's kernels in a private copy the batch shape that its parameters have.

    Loading a state changes the parameters alone. Loading draws declares a batch for every kernel, also for
    one that had no prior. Either way GPyTorch then works only on inputs that were expanded to that batch.
    """
    for kernel in duplicate.modules():
        if not (isinstance(kernel, Kernel) and type(kernel).__module__.startswith("gpytorch.")):
            continue
        parameters = {name: value for name, value in kernel._parameters.items() if value is not None}
        if parameters and parameters.keys() <= _EVENT_DIMENSIONS.keys():
            shapes = [
                value.shape[: value.ndim - _EVENT_DIMENSIONS[name]] for name, value in parameters.items()
            ]
            kernel._batch_shape = max(shapes, key=len)


def holds_draws_of(shape: list[int] | None, saved: list[int] | None) -> bool:
    """Whether a parameter of the `saved` shape can be draws of one of `shape`, or of one of its draws."""
    return shape is not None and saved is not None and saved[1:] in (shape, shape[1:])
