"""Compiled code is found again, and a cache in any state costs only time."""

import logging
import os
import pathlib
import subprocess
import sys

import pytest

import snmjax
from snmjax.host import code_cache

SOURCE = """
import sys
import numpy as np
from snmjax.host.arguments import I64
from snmjax.host.native import inlined, routine

@inlined
def step(value):
  return value + {step}

@routine
def first(value_N: I64) -> int:
  return step(value_N[0])

print(first(np.array([40])), "numba" in sys.modules)
"""


def start(folder, step=2):
  (script := folder / f"script{step}.py").write_text(SOURCE.format(step=step))
  variables = {
    "NUMBA_CACHE_DIR": str(folder / "cache"),
    "PYTHONPATH": str(pathlib.Path(snmjax.__file__).parents[1]),
  }
  command = [sys.executable, script]
  return subprocess.Popen(command, env=os.environ | variables, stdout=-1, text=True)


def printed(process):
  return process.communicate()[0].split()


def test_two_first_runs_then_damage_then_an_upgrade(tmp_path):
  assert [printed(p)[0] for p in (start(tmp_path), start(tmp_path))] == ["42", "42"]
  assert printed(start(tmp_path)) == ["42", "False"]
  (kept,) = (tmp_path / "cache" / "snmjax").iterdir()
  kept.write_bytes(kept.read_bytes()[:-9])
  assert printed(start(tmp_path)) == ["42", "True"]
  assert printed(start(tmp_path, step=3)) == ["43", "True"]
  assert printed(start(tmp_path)) == ["42", "False"]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:-1] + b"?"])
def test_a_damaged_file_is_a_miss(tmp_path, monkeypatch, damage):
  monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
  code_cache.write("name", b"code")
  assert code_cache.read("name") == b"code"
  (path := tmp_path / "snmjax" / "name").write_bytes(damage(path.read_bytes()))
  assert code_cache.read("name") is None


def test_a_full_disk_leaves_nothing_and_says_so(tmp_path, monkeypatch, caplog):
  def fill(path, _):
    path.touch()
    raise OSError(28, "No space left on device")

  monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
  monkeypatch.setattr(pathlib.Path, "write_bytes", fill)
  with caplog.at_level(logging.WARNING):
    code_cache.write("name", b"code")
  assert "No space left" in caplog.text and not any((tmp_path / "snmjax").iterdir())


def test_the_users_own_folder_comes_before_the_install(tmp_path, monkeypatch):
  monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
  monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
  code_cache.write("name", b"code")
  assert (tmp_path / "snmjax" / "name").exists()
