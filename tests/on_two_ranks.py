"""Run by test_distributed.py as each of two gloo processes."""

import datetime
import sys
import warnings

import pytest
import torch
import torch.distributed as dist
from botorch.models import SingleTaskGP
from zoo import METHODS, QUICK, bounds, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie.families.exact import ExactOutput

rank, meeting_place = int(sys.argv[1]), sys.argv[2]
warnings.simplefilter("ignore")
dist.init_process_group("gloo", meeting_place, datetime.timedelta(seconds=120), world_size=2, rank=rank)
world, (x, y) = dist.group.WORLD, data(60)

outputs = SingleTaskGP(x, torch.stack([y, y.exp(), -y], 1))
for model, method in [*((matern(x, y), method) for method in METHODS), (outputs, QUICK)]:
    shared, alone = (
        rpie.calibrate(model, 0.8, method=method, process_group=group) for group in (world, None)
    )
    torch.testing.assert_close(bounds(shared, x), bounds(alone, x), atol=1e-10, rtol=0)

if rank == 0:  # a collective here would wait for ever
    rpie.calibrate(matern(x, y), method=QUICK)

spectrum, calls = ExactOutput.spectrum, []
ExactOutput.spectrum = lambda *arguments: calls.append(1) or spectrum(*arguments)
rpie.calibrate(matern(x, y), method=QUICK, process_group=world)
assert len(calls) == (3, 2)[rank]

with pytest.raises(ValueError, match="same model"):
    rpie.calibrate(matern(x, y, 0.5 + rank), process_group=world)
with pytest.raises(ValueError, match="must be finite"):
    rpie.calibrate(matern(x, y / rank), process_group=world)
if rank == 1:
    ExactOutput.spectrum = lambda *arguments: 1 / 0
with pytest.raises(Exception, match="division by zero"):
    rpie.calibrate(matern(x, y), method=QUICK, process_group=world)

dist.barrier()
dist.destroy_process_group()
print("finished")
