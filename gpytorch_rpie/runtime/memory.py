"""Staying within memory: splitting work into chunks, and refusing work that cannot fit."""

import math
import os
import re
from pathlib import Path

import torch

from ..errors import NotEnoughMemoryError

# The numbers in one chunk: 4 MB in float64, which stays in a CPU's cache.
_ELEMENTS = 2**19
# A kernel that cannot give its diagonal alone builds the square matrix of a whole chunk.
_MOST_ROWS = 2048
# Below this many rows, a call to a model costs more than the arithmetic that it does.
MODEL_ROWS = 256
# A product of matrices is slow with fewer columns.
_LEAST_COLUMNS = 64
# The environment variable in which a user can state the free gigabytes.
OVERRIDE = "GPYTORCH_RPIE_FREE_GB"
_IF_WRONG = f"If more is free, set the environment variable {OVERRIDE}."
# The limits of `ulimit -v` and `ulimit -d`, each with the usage that counts against it.
_PROCESS_LIMITS = {"Max address space": "VmSize:", "Max data size": "VmData:"}
# The limit, the usage, and the keys in memory.stat of file cache that can be dropped: cgroup v2, then v1.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", ("active_file", "inactive_file")),
    (
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


def chunk_size(width: int, least: int = MODEL_ROWS) -> int:
    """How many rows to take at once, if each needs `width` numbers. It is never below `least`."""
    return max(min(_ELEMENTS // max(width, 1), _MOST_ROWS), least)


def chunks(count: int, size: int) -> list[slice]:
    """Slices of `size` rows that cover `count` rows."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def column_chunks(rows: int, columns: int) -> list[slice]:
    """Slices that cut a matrix of that shape into small blocks of whole columns."""
    return chunks(columns, max(_ELEMENTS // max(rows, 1), _LEAST_COLUMNS))


def free_bytes(device: torch.device) -> float:
    """Bytes that can still be allocated on `device`; infinite where the platform does not say."""
    if stated := os.environ.get(OVERRIDE):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise ValueError(f"{OVERRIDE} must be a number of gigabytes, or inf, got {stated!r}.") from None
    if device.type == "cuda":
        (free, total), allocated = torch.cuda.mem_get_info(device), torch.cuda.memory_allocated(device)
        # Older versions of torch can set this cap, but not read it.
        allowed = getattr(torch.cuda, "get_per_process_memory_fraction", lambda _: 1.0)(device) * total
        return min(free + torch.cuda.memory_reserved(device), allowed) - allocated
    return host_free_bytes(Path("/")) if device.type == "cpu" else math.inf


def host_free_bytes(root: Path) -> float:
    """The least of what Linux, this process's `ulimit` and each control group above it have left."""
    free = _table(root / "proc/meminfo").get("MemAvailable:", math.inf) * 1024
    limits, usage = _read(root / "proc/self/limits"), _table(root / "proc/self/status")
    for name, used in _PROCESS_LIMITS.items():
        if found := re.search(rf"^{name}\s+(\d+)", limits, re.MULTILINE):
            free = min(free, int(found[1]) - usage.get(used, 0) * 1024)
    lines = _read(root / "proc/self/cgroup").splitlines()
    groups = [Path(line.split(":", 2)[-1].lstrip("/")) for line in lines]
    for group in {Path(), *groups, *(parent for path in groups for parent in path.parents)}:
        for controller, limit_file, usage_file, cache_keys in _CGROUP_FILES:
            folder = root / "sys/fs/cgroup" / controller / group
            limit = _read(folder / limit_file).strip()
            if limit.isdigit():
                cache = sum(_table(folder / "memory.stat").get(key, 0) for key in cache_keys)
                free = min(free, int(limit) - int(_read(folder / usage_file) or 0) + cache)
    return free


def require_matrices(count: float, n: int, device: torch.device, task: str) -> None:
    """Refuse `task` unless `count` float64 matrices of n×n fit on `device`."""
    needed, free = 8 * count * n * n, free_bytes(device)
    if needed > free:
        raise NotEnoughMemoryError(
            f"{task} on {n:,} points needs about {_gigabytes(needed)} ({count:g} n×n float64 matrices), but "
            f"{_gigabytes(free)} are free on {device}. For a model with one output, pass num_neighbors=32 "
            "to fit, calibrate or loo, which then use each point's nearest rows. Or train on at most about "
            f"{math.isqrt(int(max(free, 0) / (8 * count))):,} points, or use a device with more memory. "
            f'Of the calibrators, method="scale" needs the least. {_IF_WRONG}'
        )


def require_bytes(needed: float, device: torch.device, subject: str, remedy: str) -> None:
    """Refuse `subject` unless that many bytes fit on `device`."""
    free = free_bytes(device)
    if needed > free:
        raise NotEnoughMemoryError(
            f"{subject} needs about {_gigabytes(needed)}, but {_gigabytes(free)} are free on {device}. "
            f"{remedy} {_IF_WRONG}"
        )


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _table(path: Path) -> dict[str, float]:
    rows = (line.split() for line in _read(path).splitlines())
    return {row[0]: float(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:.3g} GB" if count < 1e11 else f"{count / 1e9:,.0f} GB"
