"""Model files of every released format version still open, and score as they did.

Never rewrite a file under saved/. For a new kind of model, or a new version, add one.
"""

import json
import pathlib

import numpy as np
import pytest

import snmjax
from snmjax import testing
from snmjax.cli import main
from snmjax.counts import packing
from snmjax.files import archive
from snmjax.formats import format_1, stored
from snmjax.models import registry

FOLDER = pathlib.Path(__file__).with_name("saved")
PATHS = sorted(FOLDER.glob("*/*.snm"))


@pytest.mark.parametrize(
  "path", PATHS, ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_scores_as_it_did(path):
  want = json.loads((path.parent / "scores.json").read_text())
  assert archive.verify(path).version == int(path.parent.name)
  got = snmjax.load(path).score(want["lines"], in_order=True)
  np.testing.assert_allclose(got, want["log10"][path.stem], rtol=1e-4)


def test_every_stored_class_is_in_some_file():
  headers = "".join(json.dumps(archive.layout(path).header) for path in PATHS)
  for old, new in format_1.RENAMED.items():
    headers = headers.replace(old, new)
  offered = [n for n, (_, at) in registry._offered.items() if at.startswith("snmjax.")]
  ours = [registry.find(name, registry.Extension) for name in offered]
  names = {
    *stored.TYPES,
    *format_1.TYPES,
    *(f"{e.name}/{short}" for e in ours for short in e.stored),
  }
  assert {name for name in names if f'"type": "{name}"' not in headers} == set()


@pytest.mark.parametrize("path", sorted(FOLDER.glob("1/*.snm")), ids=lambda p: p.stem)
def test_export_upgrades_a_model_whole(path, tmp_path):
  assert main.main(["export", f"--model={path}", f"--out={tmp_path / 'new'}"]) == 0
  assert archive.verify(tmp_path / "new").version == archive.VERSION
  old, new = snmjax.load(path), snmjax.load(tmp_path / "new")
  assert new.info() == old.info() | ({"packed": True} if path.stem == "packed" else {})
  assert packing.is_packed(new.scorer) or not new.scorer.is_compiled
  testing.assert_same(old, new)
