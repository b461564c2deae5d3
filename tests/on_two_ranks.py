"""Run by test_distributed.py as each of two gloo processes."""

import datetime
import sys
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from botorch.models import SingleTaskGP
from gpytorch.likelihoods import GaussianLikelihood
from torch.utils.data import DataLoader, TensorDataset
from zoo import METHODS, QUICK, bounds, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie.families.exact import ExactOutput
from gpytorch_rpie.families.neighbours import family as neighbours

sys.path.append(str(Path(__file__).parent.parent / "benchmarks/shared"))
import sparse_models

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

neighbours._PIECE, skewed = 25, matern(x, (2 * y).exp())
shared, alone = (rpie.calibrate(skewed, 0.8, num_neighbors=6, process_group=group) for group in (world, None))
torch.testing.assert_close(bounds(shared, x), bounds(alone, x), atol=1e-10, rtol=0)

if rank == 0:  # a collective here would wait for ever
    rpie.calibrate(matern(x, y), method=QUICK)

spectrum, calls, fixed = ExactOutput.spectrum, [], rpie.RPIEPlus(free_nugget=False)
ExactOutput.spectrum = lambda *arguments: calls.append(1) or spectrum(*arguments)
rpie.calibrate(matern(x, y), method=fixed, process_group=world)
assert len(calls) == (3, 2)[rank]

torch.manual_seed(0)
many_x, many_y = sparse_models.simulate(600, 0, d=2)
svgp, likelihood = sparse_models.train(
    sparse_models.SVGP(many_x[:12].clone()), GaussianLikelihood(), many_x, many_y, 20
)


def sharded(rows, targets=many_y, group=world):
    loader = DataLoader(TensorDataset(many_x[rows], targets[rows]), batch_size=64)
    return bounds(rpie.calibrate(svgp, data=loader, likelihood=likelihood, process_group=group), x)


whole = sharded(slice(None), group=None)
for rows in (slice(rank, None, 2), slice(600 * rank)):  # halves, then one empty shard
    everyones = [None, None]
    dist.all_gather_object(everyones, sharded(rows))
    assert everyones[0].equal(everyones[1])
    torch.testing.assert_close(everyones[0], whole, atol=1e-4, rtol=0)
with pytest.raises(ValueError, match="Batch 0 of data must be finite"):
    sharded(slice(rank, None, 2), many_y / rank)

with pytest.raises(ValueError, match="same model"):
    rpie.calibrate(matern(x, y, 0.5 + rank), process_group=world)
with pytest.raises(ValueError, match="must be finite"):
    rpie.calibrate(matern(x, y / rank), process_group=world)
if rank == 1:
    ExactOutput.spectrum = lambda *arguments: 1 / 0
with pytest.raises(Exception, match="division by zero"):
    rpie.calibrate(matern(x, y), method=fixed, process_group=world)

dist.barrier()
dist.destroy_process_group()
print("finished")
