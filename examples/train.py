"""Train and calibrate on any device, alone or as several processes.

python train.py --device cuda
torchrun --standalone --nproc-per-node 2 train.py --device cuda
"""

import argparse
import os

import torch
import torch.distributed as dist

import gpytorch_rpie as rpie

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--device", type=torch.device, default="cpu")
parser.add_argument("--points", type=int, default=300)
parser.add_argument("--output", default="calibrated.pt")
arguments = parser.parse_args()

device, group, n = arguments.device, None, arguments.points
if "LOCAL_RANK" in os.environ:  # started by torchrun
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    group = dist.group.WORLD

# An exact GP needs all of its data, so every rank holds the same model.
x, y = (part.to(device) for part in rpie.testfunctions.sample_morokoff_caflisch(n + 1000))
model = rpie.KrigingGP(x[:n], y[:n])
rpie.fit(model)
if group is not None:
    for parameter in model.parameters():
        dist.broadcast(parameter.data, 0)

calibrated = rpie.calibrate(model, 0.9, process_group=group)
if group is None or dist.get_rank() == 0:
    print(calibrated.report)
    print("held-out coverage", rpie.metrics.coverage(y[n:], *calibrated.interval(x[n:])))
    calibrated.save(arguments.output)
if group is not None:
    dist.destroy_process_group()
