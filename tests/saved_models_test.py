"""Model files of every released format version still open, and score as they did.

Never rewrite a file under saved/. For a new kind of model, or a new version, add one.
"""

import json
import pathlib

import numpy as np
import pytest

import snmjax
from snmjax import models
from snmjax.formats import model_file, stored

FOLDER = pathlib.Path(__file__).with_name("saved")
PATHS = sorted(FOLDER.glob("*/*.snm"))


@pytest.mark.parametrize(
  "path", PATHS, ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_scores_as_it_did(path):
  want = json.loads((path.parent / "scores.json").read_text())
  assert model_file.verify(path).version == int(path.parent.name)
  got = snmjax.load(path).score(want["lines"], in_order=True)
  np.testing.assert_allclose(got, want["log10"][path.stem], rtol=1e-4)


def test_every_stored_class_is_in_some_file():
  headers = "".join(json.dumps(model_file.layout(path).header) for path in PATHS)
  names = set(stored.TYPES) - {"counts"}  # Only checkpoints hold those.
  for package in models.PACKAGES:
    module = __import__(f"snmjax.models.{package}", fromlist=["STORED"])
    names |= {f"{package}/{short}" for short in module.STORED}
  assert {name for name in names if f'"type": "{name}"' not in headers} == set()
