"""Two ranks of one thread against one, at n = 2,000: python benchmarks ranks [--device cuda]"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from common import seconds
from protocol import split
from scale import large_model

import gpytorch_rpie as rpie


def run(rank, meeting_place, kind, methods):
    torch.set_num_threads(1)
    device = torch.device("cuda", rank) if kind == "cuda" else torch.device(kind)
    if kind == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if kind == "cuda" else "gloo", meeting_place, world_size=2, rank=rank)
    model = large_model(split("morokoff", None, 0, 2000), device)
    for method in methods:
        dist.barrier()
        call = partial(rpie.calibrate, model, method=method)
        # The first call also pays for imports.
        together = seconds(partial(call, process_group=dist.group.WORLD), 2)[0]
        if rank == 0:
            alone = seconds(call, 2)[0]
            print(
                f'"{method}": one rank {alone:.1f} s, two {together:.1f} s, {alone / together:.2f}×',
                flush=True,
            )
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--methods", nargs="+", default=["rpie+", "rpie"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(
            run, (Path(folder, "meeting").as_uri(), options.device, options.methods), 2
        )
