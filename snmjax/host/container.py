"""What Linux's control groups allow this process, in their versions 2 and 1."""

import contextlib
import functools
import math
import os
import pathlib
import re
from collections.abc import Iterator

_ROOT = pathlib.Path("/")
_LIMITS = "memory.max", "memory.high", "memory.limit_in_bytes"
# Cached files count as used, but give way on demand. Shared memory does not.
_HELD = re.compile(r"^(?:anon|total_rss|total_shmem|shmem) (\d+)", re.MULTILINE)


def _text(path: pathlib.Path) -> str:
  try:
    return path.read_text(errors="replace")
  except OSError:
    return ""


def number_in(path: pathlib.Path, pattern: str = r"^(\d+)") -> int | None:
  found = re.search(pattern, _text(path), re.MULTILINE)
  return int(found[1]) if found else None


def _groups(root: pathlib.Path, controller: str) -> Iterator[pathlib.Path]:
  """Yields the folder of this process's group, and of each group above it."""
  for line in _text(root / "proc/self/cgroup").splitlines():
    _, controllers, group = line.split(":", 2)
    if not controllers or controller in controllers.split(","):
      own = pathlib.PurePosixPath(group.lstrip("/"))
      for mount in {controllers, controllers and controller}:
        for level in (own, *own.parents):
          yield root / "sys/fs/cgroup" / mount / level


def memory_room(root: pathlib.Path = _ROOT) -> Iterator[int]:
  """Yields the bytes left below each limit. Past memory.high, a process crawls."""
  for folder in _groups(root, "memory"):
    stat = _text(folder / "memory.stat")
    if "total_rss" in stat:  # Version 1 also lists the group without those below it.
      stat = stat[stat.find("total_") :]
    held = sum(map(int, _HELD.findall(stat)))
    for name in _LIMITS:
      if (limit := number_in(folder / name)) is not None:
        yield limit - held


@functools.cache
def core_quotas(root: pathlib.Path = _ROOT) -> list[int]:
  """Returns each quota of processor time, in cores, rounded up."""
  found = []
  for folder in _groups(root, "cpu"):
    names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    fields = " ".join(_text(folder / name) for name in names).split()
    if len(fields) == 2 and all(field.isdecimal() and int(field) for field in fields):
      found.append(math.ceil(int(fields[0]) / int(fields[1])))
  return found


def is_in_memory(folder: pathlib.Path, root: pathlib.Path = _ROOT) -> bool:
  """Whether a folder's files take memory, as those of /dev/shm do."""
  with contextlib.suppress(AttributeError, OSError):
    device = folder.stat().st_dev
    mount = rf"^\d+ \d+ {os.major(device)}:{os.minor(device)} .* - (tmpfs|ramfs) "
    return bool(re.search(mount, _text(root / "proc/self/mountinfo"), re.MULTILINE))
  return False
