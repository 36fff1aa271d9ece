"""What the scheduler and the system have given this job on this node: memory and GPUs."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import psutil

from taumpi.errors import UserError

GPU_COUNTS = ("SLURM_GPUS_ON_NODE", "SLURM_GPUS_PER_TASK", "SLURM_GPUS_PER_NODE", "SLURM_GPUS")
GPU_LISTS = ("SLURM_STEP_GPUS", "SLURM_JOB_GPUS")
GPU_DRIVERS = ("/dev/nvidiactl", "/proc/driver/nvidia", "/dev/dxg", "/dev/kfd")  # NVIDIA's, WSL's and AMD's
MEBIBYTE = 1 << 20  # SLURM's unit of memory


def _number_in(*variables: str) -> int:
    """Return the number that starts the first of these variables to be set, or 0. SLURM writes 4(x2),3 for lists."""
    for variable in variables:
        digits = re.match(r"\d+", os.environ.get(variable, ""))
        if digits:
            return int(digits[0])
    return 0


def _slurm_limits(node_size: int) -> list[int]:
    """Return the bytes that each of SLURM's three ways of asking for memory gives this node. One not used gives 0."""
    cpus = _number_in("SLURM_CPUS_ON_NODE", "SLURM_JOB_CPUS_PER_NODE")
    if not cpus:
        cpus = node_size * (_number_in("SLURM_CPUS_PER_TASK") or 1)
    gpus = _number_in("SLURM_GPUS_ON_NODE")
    return [
        MEBIBYTE * _number_in("SLURM_MEM_PER_NODE"),
        MEBIBYTE * _number_in("SLURM_MEM_PER_CPU") * cpus,
        MEBIBYTE * _number_in("SLURM_MEM_PER_GPU") * gpus,
    ]


def _limit_files(group_line: str, mount_line: str) -> list[Path]:
    """Return the files that may limit the memory of a control group and its ancestors, if this mount holds them.

    The lines are from /proc/PID/cgroup and /proc/PID/mountinfo.
    """
    _, controllers, group_name = group_line.split(":", 2)
    _, _, _, mount_root, mount_point, *_, file_system, _, options = mount_line.split()
    if file_system == "cgroup" and "memory" in controllers and "memory" in options:
        file_name = "memory.limit_in_bytes"
    elif file_system == "cgroup2" and not controllers:
        file_name = "memory.max"
    else:
        return []
    group = Path(group_name)
    # In a container the mount may start at the group itself.
    below_mount = group.relative_to(mount_root) if group.is_relative_to(mount_root) else Path()
    return [mount_point / folder / file_name for folder in (below_mount, *below_mount.parents)]


def cgroup_limits(process: Path = Path("/proc/self")) -> Iterator[int]:
    """Yield the memory limit of a process's control group, and of each above it, in either version of cgroups."""
    try:
        group_lines = (process / "cgroup").read_text().splitlines()
        mount_lines = (process / "mountinfo").read_text().splitlines()
    except OSError:
        return
    for group_line in group_lines:
        for mount_line in mount_lines:
            for file in _limit_files(group_line, mount_line):
                try:
                    yield int(file.read_text())
                except (OSError, ValueError):  # it is absent, or says "max"
                    continue


def node_memory(node_size: int = 1) -> float:
    """Return the bytes that this node's ranks may use. TAUMPI_MEMORY_GB overrides what the system says."""
    stated = os.environ.get("TAUMPI_MEMORY_GB")
    if stated:
        try:
            return float(stated) * 1e9
        except ValueError:
            raise UserError(f"TAUMPI_MEMORY_GB is {stated!r}, and should be a number.") from None
    limits = [psutil.virtual_memory().total, *_slurm_limits(node_size), *cgroup_limits()]
    return min(limit for limit in limits if limit)


def _gpus_are_hidden() -> bool:
    """Say whether the user wants no GPU used. In a job that holds one, SLURM overwrites the variable of CUDA."""
    device = os.environ.get("TAUMPI_DEVICE", "").lower() or "auto"
    if device not in ("auto", "cpu"):
        raise UserError(f"TAUMPI_DEVICE is {device!r}, and should be cpu or auto.")
    return device == "cpu" or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")


def gpus_given() -> str | None:
    """Return the variable that shows this job to hold GPUs, unless the user has hidden them on purpose."""
    if _gpus_are_hidden():
        return None
    variables = [name for name in GPU_COUNTS if re.search(r"(^|:)[1-9]\d*(,|$)", os.environ.get(name, ""))]
    variables += [name for name in GPU_LISTS if os.environ.get(name)]
    if "SLURM_JOB_ID" in os.environ and os.environ.get("CUDA_VISIBLE_DEVICES") not in (None, "NoDevFiles"):
        variables.append("CUDA_VISIBLE_DEVICES")
    return f"{variables[0]}={os.environ[variables[0]]}" if variables else None


def may_have_gpu() -> bool:
    """Say whether this process was given a GPU, or has a driver for one."""
    if _gpus_are_hidden():
        return False
    return gpus_given() is not None or any(os.path.exists(driver) for driver in GPU_DRIVERS)
