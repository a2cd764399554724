"""A damaged model file of any family gives scores or our error, and nothing else."""

import copy
import dataclasses
import json
import pathlib
import random
import struct

import numpy as np
import pytest
import xxhash

import snmjax
from snmjax import extending, kenlm
from snmjax.cli import main
from snmjax.files import archive
from tests import helpers

FOLDER = pathlib.Path(__file__).with_name("saved")
PATHS = sorted(FOLDER.glob("*/*.snm"))
LINES = json.loads((FOLDER / "1/scores.json").read_text())["lines"]
ODD_NUMBERS = 0, -1, 1, 3, 255, 300, 2**31, 2**40, -(2**40), 2**70
ODD_VALUES = None, "x", [], 1.5, True, {"dict": []}


def parts(path):
  file = archive.layout(path)
  return file.header, file.data[file.first_array :]


def written(path, header, body):
  """Writes a file whose header has the right checksum, whatever it says."""
  text = json.dumps(header).encode()
  text += b" " * (-(32 + len(text)) % 64)
  head = struct.pack("<8sIIQ", archive.MAGIC, 2, len(text), 32 + len(text) + len(body))
  digest = struct.pack("<Q", xxhash.xxh3_64_intdigest(head + text))
  path.unlink(missing_ok=True)  # An earlier model may still map the old file.
  path.write_bytes(head + digest + text + body)
  return path


def places(node):
  """Yields each container within some JSON, with each of its keys."""
  for key in node if isinstance(node, dict) else range(len(node)):
    yield node, key
    if isinstance(node[key], dict | list) and key != "config":
      yield from places(node[key])


def with_odd_header(header, body, rng):
  header = copy.deepcopy(header)
  node, key = rng.choice(list(places(header[rng.choice(["root"] * 4 + ["arrays"])])))
  old = node[key]
  if key == "array":
    node[key] = rng.randrange(len(header["arrays"]))
  elif key == "dtype":
    node[key] = rng.choice(["<i", "<u", "<f", ">u"]) + old[2:]
  elif type(old) is int:
    node[key] = rng.choice([*ODD_NUMBERS, old - 1, old + 1, 2 * old])
  elif isinstance(old, list) and old:
    node[key] = rng.choice([old[1:], old[:-1], old[::-1], old + old[-1:]])
  else:
    node[key] = not old if type(old) is bool else rng.choice(ODD_VALUES)
  return header, body, f"{key}: {old!r:.70} -> {node[key]!r:.70}"


def with_odd_array(header, body, rng):
  entry, body = rng.choice(header["arrays"]), bytearray(body)
  size = np.dtype(entry["dtype"]).itemsize * int(np.prod(entry["shape"]))
  own = memoryview(body)[entry["at"] :][:size]
  if size and rng.random() < 0.5:
    for _ in range(8):
      own[rng.randrange(size)] ^= 1 << rng.randrange(8)
  else:
    own[:] = rng.choice(
      [rng.randbytes(size), b"\xff" * size, b"\x7f" * size, bytes(size)]
    )
  return header, bytes(body), str(entry)


def use(path):
  model = snmjax.load(path)
  return [
    lambda: model.score(LINES, in_order=True),
    lambda: model.evaluate(LINES, details=True),
    lambda: model.next_words(LINES[0]),
    lambda: model.sample(count=1, max_tokens=3),
    lambda: model.static().score(LINES),
    lambda: kenlm.Model(model).score(LINES[0]),
    model.info,
  ]


def survive(path):
  """Returns whether the file could be loaded."""
  try:
    jobs = use(path)
  except snmjax.Error as error:
    assert str(path) in str(error)
    return False
  for job in jobs:
    try:
      with np.errstate(all="ignore"):
        job()
    except snmjax.Error:
      continue
  return True


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("path", PATHS, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_damage_gives_scores_or_our_error(path, tmp_path):
  whole, rng, loaded = parts(path), random.Random(path.stem), []
  for damage in [with_odd_header] * 20 + [with_odd_array] * 6:
    *damaged, what = damage(*whole, rng)
    print(what)
    loaded.append(survive(written(tmp_path / "m", *damaged)))
  assert any(loaded) and not all(loaded)


def test_a_size_that_the_arrays_lack_is_refused_on_loading(tmp_path):
  header, body = parts(FOLDER / "2/kn.snm")
  header["root"]["fields"]["reader"]["fields"]["vocabulary"]["fields"]["size"] -= 1
  with pytest.raises(snmjax.Error, match="m is damaged: Bundle's size V is both"):
    snmjax.load(written(tmp_path / "m", header, body))


@pytest.mark.parametrize(
  "command",
  ["prune --keep=0.5 --out=new", "update --train=text --out=new", "export --arpa=new"],
)
def test_what_reads_a_whole_model_verifies_it(command, tmp_path, monkeypatch, capsys):
  monkeypatch.chdir(tmp_path)
  header, body = parts(FOLDER / "2/kn.snm")
  at = header["arrays"][-1]["at"]
  written(tmp_path / "m", header, body[:at] + b"\xff" + body[at + 1 :])
  (tmp_path / "text").write_text("a b\n")
  assert main.main([*command.split(), "--model=m"]) == 1
  assert "m is damaged: the checksum" in capsys.readouterr().err
  with pytest.raises(snmjax.Error, match="m is damaged"):
    snmjax.load("m").save("new")


@dataclasses.dataclass(frozen=True)
class Unigrams(extending.Scorer):
  prob_V: np.ndarray
  word_V: np.ndarray

  def check_shapes(self, shapes):
    shapes.fields(word_V=np.integer)

  def score_batch(self, text, span):
    return np.log(self.distribution(text)[text.word_T[span.start : span.stop]])

  def distribution(self, text):
    return self.prob_V[self.word_V]

  def describe(self):
    return {"parameters": len(self.prob_V)}


def test_a_users_family_is_guarded_alike(tmp_path, monkeypatch):
  for name in ("_registered", "_owners"):
    held = getattr(snmjax.models.registry, name)
    monkeypatch.setattr(snmjax.models.registry, name, dict(held))
  snmjax.register(snmjax.Family("unigrams", {"model": Unigrams}))
  model = helpers.trained("kn5")
  size, path = len(model.vocabulary), tmp_path / "m"
  for words in size + 1, size:
    scorer = Unigrams(np.full(words, 1 / size), np.arange(words))
    dataclasses.replace(model, scorer=scorer).save(path)
    assert survive(path) == (words == size)
  header, body = parts(path)
  at = header["arrays"][-1]["at"]
  written(path, header, body[:at] + b"\x7f" + body[at + 1 :])
  with pytest.raises(snmjax.Error, match="m is damaged: the checksum"):
    snmjax.load(path).score("w0")
