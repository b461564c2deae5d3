import os

import pytest
import torch
from gpytorch import settings
from hypothesis import settings as hypothesis_settings

# The matrices are small, and the tests run in several processes.
torch.set_num_threads(1)
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")
hypothesis_settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
hypothesis_settings.load_profile("quick")


def _import_botorch_and_undo_its_settings():
    fast = settings.fast_computations
    flags = {flag: flag._state for flag in (fast.covar_root_decomposition, fast.log_prob, fast.solves)}
    values = {each: each.value() for each in (settings.max_cholesky_size, settings.max_eager_kernel_size)}
    import botorch  # noqa: F401

    for flag, state in flags.items():
        flag._set_state(state)
    for each, value in values.items():
        each._set_value(value)


_import_botorch_and_undo_its_settings()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
