"""Warnings about slips in building a `KrigingGP`, which would otherwise train and calibrate as usual."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..adapter.copying.private_copy import copy_model
from ..errors import raise_if_out_of_memory, warn
from ..runtime.tensors import on_cpu, private_random_state, to_double

# A kernel is probed on about so many rows, which are then all moved by so many standard deviations.
_PROBED_ROWS, _SHIFT = 16, 1.37
# The change that an approximation to a kernel of distances may show, as a share of its largest value.
_TOLERANCE = 0.01


def warn_if_target_is_an_input(x: Tensor, y: Tensor, names: list[str] | None) -> None:
    """Warn if one of several columns of `x` (n, d) equals `y` (n,), as when a whole table is passed."""
    copies = (x == y[:, None]).all(0).nonzero().flatten().tolist() if x.shape[1] > 1 else []
    if copies:
        column = names[copies[0]] if names else copies[0]
        warn(
            f"Column {column!r} of train_x equals train_y, so the model will only copy it, and its intervals "
            "will have no width. Drop that column from train_x."
        )


def warn_if_period_is_standardised(kernel: Kernel) -> None:
    """Warn of a fixed period in a kernel that sees standardised inputs. Nobody knows one in those units."""
    for name, parameter in kernel.named_parameters():
        if name.endswith("raw_period_length") and not parameter.requires_grad:
            warn(
                "The kernel has a fixed period, but it sees standardised inputs, so that period counts "
                "standard deviations of its column. Pass standardise=False to give it in the column's own "
                "units, which are days for dates."
            )
            return


def warn_if_kernel_needs_raw_inputs(kernel: Kernel, x: Tensor, columns: list[int]) -> None:
    """Warn if `kernel` changes when the standardised `columns` of all rows of `x` (n, d) move together."""
    cpu = torch.device("cpu")
    rows = to_double(x[:: max(len(x) // _PROBED_ROWS, 1)], cpu)
    try:
        with on_cpu(), torch.no_grad(), private_random_state(cpu):
            moved, probe = rows.clone(), copy_model(kernel, cpu).eval()
            moved[:, columns] += _SHIFT
            here, there = probe(rows).to_dense(), probe(moved).to_dense()
    except Exception as error:  # training will show what is wrong with the kernel
        raise_if_out_of_memory(error)
        return
    if not (here - there).abs().max() <= _TOLERANCE * here.abs().max():
        warn(
            f"The {type(kernel).__name__} is no function of distances, but it sees standardised inputs, in "
            "which bits are no longer 0 and 1, nor counts positive. Pass standardise=False to give it the "
            "raw inputs, and scale any that need it yourself."
        )
