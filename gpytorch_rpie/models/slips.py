"""Warnings about slips in building a `KrigingGP`, which would otherwise train and calibrate as usual."""

from gpytorch.kernels import Kernel
from torch import Tensor

from ..errors import warn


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
