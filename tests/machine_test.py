"""Containers, signals and standard output, as a process meets them."""

import os
import pathlib
import subprocess
import sys
import textwrap

import pytest

from snmjax.host import container, memory, parallel


def machine(root, line, files):
  files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
  files |= {
    "proc/meminfo": "MemFree: 1 kB\nMemAvailable: 8192 kB",
    "proc/self/cgroup": line,
  }
  for name, text in files.items():
    (root / name).parent.mkdir(parents=True, exist_ok=True)
    (root / name).write_text(text + "\n")
  return root


V1_STAT = "rss 1\nshmem 2\ntotal_cache 9\ntotal_rss 100\ntotal_shmem 200"


@pytest.mark.parametrize(
  ("line", "files", "want"),
  [
    ("0::/a/b", {"a/b/memory.max": "max"}, 8 << 20),
    ("0::/a/b", {"a/memory.max": "5000", "a/memory.stat": "file 900\nanon 1000"}, 4000),
    ("0::/", {"memory.max": "7000", "memory.high": "max"}, 7000),
    ("0::/a", {"a/memory.max": "7000", "a/memory.high": "3000"}, 3000),
    (
      "0::/",
      {"memory.max": "7000", "memory.stat": "anon 1\nshmem 999\nshmem_thp 5"},
      6000,
    ),
    (
      "5:memory:/docker/x",
      {"memory/memory.limit_in_bytes": "6000", "memory/memory.stat": V1_STAT},
      5700,
    ),
  ],
)
def test_memory_limits_count(tmp_path, line, files, want):
  assert memory.available(machine(tmp_path, line, files)) == want


@pytest.mark.parametrize(
  ("line", "files", "want"),
  [
    ("0::/a", {"a/cpu.max": "max 100000"}, []),
    ("0::/a/b", {"a/b/cpu.max": "150000 100000", "a/cpu.max": "1000 100000"}, [2, 1]),
    *(
      (
        "3:cpu,cpuacct:/docker/x",
        {f"{mount}/cpu.cfs_quota_us": quota, f"{mount}/cpu.cfs_period_us": "100"},
        want,
      )
      for mount, quota, want in [("cpu", "300", [3]), ("cpu,cpuacct", "-1", [])]
    ),
  ],
)
def test_quotas_of_processor_time_are_read(tmp_path, line, files, want):
  assert container.core_quotas(machine(tmp_path, line, files)) == want


def test_a_quota_limits_the_threads(monkeypatch):
  monkeypatch.delenv("SNMJAX_THREADS", raising=False)
  monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
  monkeypatch.setattr(container, "core_quotas", lambda: [5, 3])
  assert parallel.thread_count() == 3


@pytest.mark.parametrize("kind", ["tmpfs", "ext4"])
def test_a_folder_in_memory_is_known(tmp_path, kind):
  device = machine(tmp_path, "", {}).stat().st_dev
  line = f"36 35 {os.major(device)}:{os.minor(device)} / /x rw shared:1 - {kind} x rw\n"
  (tmp_path / "proc/self/mountinfo").write_text(line)
  assert container.is_in_memory(tmp_path, tmp_path) == (kind == "tmpfs")


def python(tmp_path, source, **options):
  (script := pathlib.Path(tmp_path, "script.py")).write_text(textwrap.dedent(source))
  options.setdefault("stdout", subprocess.PIPE)
  return subprocess.run(
    [sys.executable, "-u", script],
    stderr=subprocess.PIPE,
    text=True,
    timeout=300,
    **options,
  )


def test_a_signal_that_a_callback_drops_stops_the_command_once(tmp_path):
  done = python(
    tmp_path,
    """
    import ctypes, signal, time
    from snmjax.cli import main

    def command(_):
      try:
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGTERM))()
        time.sleep(60)
      finally:
        time.sleep(0.2)
        print("cleared up")

    main._dispatch = command
    main.run()
    """,
  )
  assert (done.returncode, done.stdout) == (143, "cleared up\n")
  assert done.stderr == "snmjax: Terminated.\n"


def test_output_that_is_cut_short_is_an_error(tmp_path):
  source = """
    import resource, signal
    from snmjax.cli import main

    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
    main._dispatch = lambda _: print("line\\n" * 9000, end="")
    main.run()
    """
  with open(tmp_path / "out", "w") as out:
    done = python(tmp_path, source, stdout=out)
  assert done.returncode == 1 and "Cannot write the output" in done.stderr


def test_a_script_without_a_main_guard_is_told_so(tmp_path):
  source = """
    import snmjax
    with snmjax.Resources(cluster="local").opened():
      pass
    """
  done = python(tmp_path, source, env=os.environ | {"SNMJAX_THREADS": "1"})
  assert done.returncode == 1 and done.stderr.count("Traceback") == 1
  assert 'under `if __name__ == "__main__":`' in done.stderr.splitlines()[-1]
