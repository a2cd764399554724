"""Model files of every released format version still open, and score as they did.

Never rewrite a file under saved/. For a new kind of model, or a new version, add one.
"""

import json
import pathlib

import numpy as np
import pytest

import snmjax
from snmjax.files import archive
from snmjax.formats import stored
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
  for old, new in stored.RENAMED.items():
    headers = headers.replace(old, new)
  offered = [n for n, (_, at) in registry._offered.items() if at.startswith("snmjax.")]
  ours = [registry.find(name, registry.Extension) for name in offered]
  names = {*stored.TYPES, *(f"{e.name}/{short}" for e in ours for short in e.stored)}
  assert {name for name in names if f'"type": "{name}"' not in headers} == set()
