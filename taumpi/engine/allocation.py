"""What the scheduler and the system have given this job on this node: memory and GPUs."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from taumpi.errors import UserError

GPU_COUNTS = ("SLURM_GPUS_ON_NODE", "SLURM_GPUS_PER_TASK", "SLURM_GPUS_PER_NODE", "SLURM_GPUS")
GPU_LISTS = ("SLURM_STEP_GPUS", "SLURM_JOB_GPUS")
GPU_DRIVERS = ("/dev/nvidiactl", "/proc/driver/nvidia", "/dev/dxg", "/dev/kfd")  # NVIDIA's, WSL's and AMD's


def _number(*names: str) -> int:
    """Return the number that starts the first of these variables to be set, or 0. SLURM writes 4(x2),3 for lists."""
    return next((int(found[0]) for name in names if (found := re.match(r"\d+", os.environ.get(name, "")))), 0)


def _slurm_limits(node_size: int) -> list[int]:
    cpus = _number("SLURM_CPUS_ON_NODE", "SLURM_JOB_CPUS_PER_NODE") or node_size * (_number("SLURM_CPUS_PER_TASK") or 1)
    counts = {"NODE": 1, "CPU": cpus, "GPU": _number("SLURM_GPUS_ON_NODE")}
    return [count * _number(f"SLURM_MEM_PER_{unit}") << 20 for unit, count in counts.items()]


def cgroup_limits(process: Path = Path("/proc/self")) -> Iterator[int]:
    """Yield the memory limit of a process's control group, and of each above it, in either version of cgroups."""
    try:
        groups = [line.split(":", 2) for line in (process / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (process / "mountinfo").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in groups:
        kind, name = ("cgroup", "memory.limit_in_bytes") if controllers else ("cgroup2", "memory.max")
        for _, _, _, root, mounted, *_, found, _, options in mounts:
            if found == kind and (not controllers or ("memory" in controllers and "memory" in options)):
                # In a container the mount may start at the group itself.
                below = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
                for folder in (below, *below.parents):
                    with suppress(OSError, ValueError):  # it is absent, or says "max"
                        yield int((mounted / folder / name).read_text())


def node_memory(node_size: int = 1) -> float:
    """Return the bytes that this node's ranks may use. TAUMPI_MEMORY_GB overrides what the system says."""
    if stated := os.environ.get("TAUMPI_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise UserError(f"TAUMPI_MEMORY_GB is {stated!r}, and should be a number.") from None
    return min(filter(None, [psutil.virtual_memory().total, *_slurm_limits(node_size), *cgroup_limits()]))


def gpus_given() -> str | None:
    """Return the variable that shows this job to hold GPUs, unless the user has hidden them on purpose."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible in ("", "-1"):
        return None
    given = [name for name in GPU_COUNTS if re.search(r"(^|:)[1-9]\d*(,|$)", os.environ.get(name, ""))]
    given += [name for name in GPU_LISTS if os.environ.get(name)]
    given += ["CUDA_VISIBLE_DEVICES"] * ("SLURM_JOB_ID" in os.environ and visible not in (None, "NoDevFiles"))
    return f"{given[0]}={os.environ[given[0]]}" if given else None


def may_have_gpu() -> bool:
    """Say whether this process was given a GPU, or has a driver for one."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return not hidden and (bool(gpus_given()) or any(map(os.path.exists, GPU_DRIVERS)))
