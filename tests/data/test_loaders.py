"""Whatever a loader does for training, calibration reads each of its rows once."""

import pytest
import torch
from torch.utils import data as loading
from torch.utils.data import DataLoader, TensorDataset
from zoo import bounds, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie.data.loaders import each_row_once, read_batches

X, Y = data(61, seed=1)
ROWS = TensorDataset(X, Y)


class Refilled(loading.IterableDataset):
    def __iter__(self):
        x, y = X[:1].clone(), Y[:1].clone()
        for row in range(len(Y)):
            yield x.copy_(X[row]), y.copy_(Y[row])


class Streamed(loading.IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


def targets(source):
    return torch.cat([batch.y for batch in read_batches(each_row_once(source), 16)])


def oversampler():
    return loading.RandomSampler(ROWS, replacement=True, num_samples=3000)


@pytest.mark.parametrize(
    "source",
    [
        ROWS,
        loading.Subset(ROWS, range(61)),
        DataLoader(ROWS, 8, sampler=loading.WeightedRandomSampler(Y.abs() ** 4, 61)),
        DataLoader(ROWS, 8, sampler=oversampler()),
        DataLoader(ROWS, batch_sampler=loading.BatchSampler(oversampler(), 8, drop_last=True)),
        DataLoader(ROWS, None, sampler=loading.BatchSampler(oversampler(), 8, drop_last=True)),
        DataLoader(ROWS, 8, sampler=[*range(61), 3, 3]),
        DataLoader(ROWS, batch_sampler=[list(range(40)), list(range(30, 61))]),
        DataLoader(ROWS, 100, shuffle=True, drop_last=True),
        DataLoader(Refilled(), None),
        DataLoader(Streamed(), 8, num_workers=2, drop_last=True),
    ],
)
def test_a_holdout_from_any_source_is_that_from_tensors(source):
    assert targets(source).equal(Y)
    model = matern(*data(30))
    ours, expected = (rpie.calibrate(model, method="jackknife+", holdout=given) for given in (source, (X, Y)))
    assert bounds(ours, X).equal(bounds(expected, X))


def test_a_subset_stays_a_subset_and_shards_are_not_padded():
    assert targets(DataLoader(ROWS, 8, sampler=loading.SubsetRandomSampler([9, 2, 9]))).equal(Y[[2, 9]])
    assert targets(DataLoader(ROWS, 8, sampler=loading.WeightedRandomSampler(Y > 0, 9))).equal(Y[Y > 0])
    shards = [DataLoader(ROWS, 8, sampler=loading.DistributedSampler(ROWS, 4, rank)) for rank in range(4)]
    assert torch.cat([targets(shard) for shard in shards]).sort().values.equal(Y.sort().values)


def test_repeats_do_not_make_a_holdout_large_enough():
    few = TensorDataset(X[:10], Y[:10])
    loader = DataLoader(few, 8, sampler=loading.RandomSampler(few, replacement=True, num_samples=3000))
    with pytest.raises(ValueError, match="19"):
        rpie.calibrate(matern(*data(30)), holdout=loader)


def test_an_unknown_sampler_that_repeats_some_rows_and_misses_others_warns():
    with pytest.warns(rpie.RPIEWarning, match="drew only 2 of 61"):
        assert targets(DataLoader(ROWS, 8, sampler=[5, 5, 7])).equal(Y[[5, 7]])


def test_the_loader_and_every_generator_are_left_alone():
    loader = DataLoader(ROWS, 8, shuffle=True, drop_last=True, generator=torch.Generator().manual_seed(1))
    before = loader.generator.get_state(), torch.get_rng_state()
    targets(loader)
    assert before[0].equal(loader.generator.get_state()) and before[1].equal(torch.get_rng_state())
    assert len(list(loader)) == 7
