"""How much memory is free, and refusing work that cannot fit."""

import math
from pathlib import Path

import torch

from ..errors import NotEnoughMemoryError

# The limit, the usage, and the key in memory.stat of file cache that can be dropped: cgroup v2, then v1.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def free_bytes(device: torch.device) -> float:
    """Bytes that can still be allocated on `device`; infinite where the platform does not say."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return host_free_bytes(Path("/")) if device.type == "cpu" else math.inf


def host_free_bytes(root: Path) -> float:
    """The least of what Linux and each control group above this process have left."""
    free = _table(root / "proc/meminfo").get("MemAvailable:", math.inf) * 1024
    own = [Path(line.split(":", 2)[-1].lstrip("/")) for line in _read(root / "proc/self/cgroup").splitlines()]
    for group in {Path(), *own, *(parent for path in own for parent in path.parents)}:
        for controller, limit_file, usage_file, cache_key in _CGROUP_FILES:
            folder = root / "sys/fs/cgroup" / controller / group
            limit = _read(folder / limit_file).strip()
            if limit.isdigit():
                cache = _table(folder / "memory.stat").get(cache_key, 0)
                free = min(free, int(limit) - int(_read(folder / usage_file) or 0) + cache)
    return free


def require_matrices(count: float, n: int, device: torch.device, task: str) -> None:
    """Refuse `task` unless `count` float64 matrices of n×n fit on `device`."""
    needed, free = 8 * count * n * n, free_bytes(device)
    if needed > free:
        raise NotEnoughMemoryError(
            f"{task} on {n:,} points needs about {needed / 1e9:.3g} GB ({count:g} n×n float64 matrices), but "
            f"{free / 1e9:.3g} GB are free on {device}. Train on at most about "
            f"{math.isqrt(int(max(free, 0) / (8 * count))):,} points, or use a device with more memory. "
            'Of the calibrators, method="scale" needs the least.'
        )


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _table(path: Path) -> dict[str, float]:
    rows = (line.split() for line in _read(path).splitlines())
    return {row[0]: float(row[1]) for row in rows if len(row) > 1}
