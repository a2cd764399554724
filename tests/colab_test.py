"""The notebooks: each runs from top to bottom on a tiny text."""

import importlib.machinery
import importlib.util
import os
import pathlib
import subprocess
import sys

import nbformat
import pytest

from tests import helpers

TESTS = pathlib.Path(__file__).parent
NOTEBOOKS = sorted(TESTS.parent.glob("colab/*.ipynb"))
PARAMETERS = "DATA, TEXT, CONTEXT, LINES = '.', 'train.txt', 'w0 w1', 400"

pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def install_cell(path):
  cells = nbformat.read(path, as_version=4).cells
  return next(c.source for c in cells if "install" in c.metadata.get("tags", ()))


def test_is_valid_and_holds_no_outputs(path):
  nbformat.validate(notebook := nbformat.read(path, as_version=4))
  assert not any(c.get("outputs") or c.get("execution_count") for c in notebook.cells)


def test_runs_and_draws_its_plots(path, tmp_path):
  for split in ("train", "valid", "test"):
    (tmp_path / f"{split}.txt").write_text("\n".join(getattr(helpers, split.upper())))
  done = subprocess.run(
    [sys.executable, TESTS / "notebook_runner.py", path, PARAMETERS],
    cwd=tmp_path,
    env=os.environ | {"IPYTHONDIR": str(tmp_path), "PYTHONUTF8": "1"},
    capture_output=True,
    encoding="utf-8",
  )
  assert done.returncode == 0, done.stdout + done.stderr
  plots = path.read_text("utf-8").count("plt.show()")
  assert len(list(tmp_path.glob("plot*.png"))) == plots > 0


@pytest.mark.parametrize(
  "source", ["git+file://localhost/checkout@main", "my checkout"]
)
def test_installs_only_when_missing(path, source, monkeypatch):
  commands = []

  def failing_pip(command, **_):
    commands.append(command)
    return subprocess.CompletedProcess(command, 1, "", "pip's reason")

  monkeypatch.setattr(subprocess, "run", failing_pip)
  exec(install_cell(path), {"SOURCE": source})
  assert not commands

  # A clone in the working folder is found, but is not the package.
  folder = importlib.machinery.ModuleSpec("snmjax", None, is_package=True)
  monkeypatch.setattr(importlib.util, "find_spec", lambda _: folder)
  with pytest.raises(RuntimeError, match=r"Set SOURCE above.\npip's reason"):
    exec(install_cell(path), {"SOURCE": source})
  url = source if "://" in source else (pathlib.Path.cwd() / source).as_uri()
  assert commands[0][-1] == f"snmjax[data,plots] @ {url}"
