"""Runs the examples of a page, in order, in a folder of tiny files.

Python blocks share one namespace, which starts with `snmjax` and `names()`. Shell
blocks run in bash with TOOLS, and their snmjax commands run in this process.

An example that reads a new file needs its name in `write_files`. A block that cannot
run here has a comment on the line before it, and is then only parsed:

    <!-- Not run: it needs a cluster. -->
"""

import contextlib
import gzip
import json
import os
import pathlib
import re
import shutil
import subprocess
import tempfile
from typing import NamedTuple
from unittest import mock

import pyarrow
import pytest
import treebank
from pyarrow import parquet

import snmjax
from snmjax.cli import main
from snmjax.models.snm import metafeatures
from snmjax.text import datasets
from tests import helpers

FENCED = re.compile(
  r"^(?P<mark> *<!-- Not run: .+ -->\n+)?(?P<indent> *)```(?P<language>\w*)\n"
  r"(?P<code>(?s:.*?))^ *```$",
  re.MULTILINE,
)
# No other program is on the path, so no example can install or download anything.
TOOLS = "awk cat cp cut grep gzip head ls mkdir mktemp mv paste rm sed sort tail tr wc"
# These do nothing, so that the snmjax commands beside them can run.
FOREIGN = "pip lmplz build_binary query ngram ngram-count"
PLACEHOLDERS = {  # Patterns, and what they stand for.
  "=CONFIG": "=kn5",
  "(snmjax prune .*)FLAGS": r"\1--keep=0.1",
  " FLAGS": "",
  "=NBEST": "=dev.nbest",
  "=REFERENCE": "=dev.ref",
  "=/scratch": "=.",
}

# Hands a command's folder, arguments and input to `_serve`, and waits for its output.
_SNMJAX = """
snmjax() {
  local call status
  call=$(mktemp -d "$CALLS/XXXXXX")
  printf '%s\\0' "$PWD" "$@" >"$call/arguments"
  cat >"$call/in"
  echo "$call" >&"$REQUESTS"
  read -r status <&"$REPLIES"
  cat "$call/out" || true  # A reader such as head may leave early.
  return "$status"
}
"""


class Block(NamedTuple):
  language: str
  code: str
  line: int
  runs: bool


def blocks(page):
  for found in FENCED.finditer(page):
    code = re.sub(f"(?m)^{found['indent']}", "", found["code"])
    line = page.count("\n", 0, found.start("code")) + 1
    yield Block(found["language"], code, line, runs=not found["mark"])


def tiny_corpus():
  lengths = {"train": 200, "valid": 40, "test": 20}
  return {
    split: "".join(f"{s.strip()}\n" for s in treebank.penn[split].splitlines()[:length])
    for split, length in lengths.items()
  }


def write_files(folder):
  """Writes the files that examples read without having made them."""
  train, valid, test = tiny_corpus().values()
  records = "".join(json.dumps({"text": line}) + "\n" for line in test.splitlines())
  said = list(enumerate(test.splitlines()))
  texts = {
    "train.txt ptb/train.txt lm_train.txt big.txt big.txt.zst": train,
    "valid.txt ptb/valid.txt more.txt": valid,
    "test.txt ptb/test.txt web.txt": test,
    "train.jsonl test.jsonl web.jsonl.gz": records,
    "dev.nbest new.nbest": "".join(f"{n}\t-1\t{s} a\n{n}\t-2\t{s}\n" for n, s in said),
    "dev.ref": "".join(f"{n}\t{sentence}\n" for n, sentence in said),
  }
  for listed, text in texts.items():
    for path in (folder / name for name in listed.split()):
      path.parent.mkdir(exist_ok=True)
      # Readers tell a compressed file by its bytes, so gzip stands for every kind.
      is_packed = path.suffix in (".gz", ".zst")
      path.write_bytes(gzip.compress(text.encode()) if is_packed else text.encode())
  (folder / "shards").mkdir()
  table = pyarrow.table({"text": test.splitlines()})
  parquet.write_table(table, folder / "shards" / "000.parquet")
  model = snmjax.train(folder / "train.txt", config="kn5")
  for name in ("model", "old", "new", "news", "wiki"):
    model.save(folder / f"{name}.snm")
  for name in ("model.arpa.gz", "other.arpa.gz", "books.arpa"):
    snmjax.write_arpa(model, folder / name)


def names():
  """Returns what a page's Python may use without defining it."""
  model = snmjax.load("model.snm")
  return {
    "snmjax": snmjax,
    "model": model,
    "news": snmjax.load("news.snm"),
    "neural_valid": model.score_tokens("valid.txt")[::-1],
    "neural_test": model.score_tokens("test.txt")[::-1],
  }


@contextlib.contextmanager
def _standard_input(path):
  before = os.dup(0)
  with open(path, "rb") as file:
    os.dup2(file.fileno(), 0)
  try:
    yield
  finally:
    os.dup2(before, 0)
    os.close(before)


def _serve(call):
  """Runs the command that bash left in a folder, and returns its exit status."""
  folder, *arguments = (call / "arguments").read_text("utf-8").split("\0")[:-1]
  if arguments[:1] == ["experiment"]:
    arguments.append("--config.scale=tiny")
  with (
    contextlib.chdir(folder),
    _standard_input(call / "in"),
    open(call / "out", "w", encoding="utf-8") as out,
    contextlib.redirect_stdout(out),
  ):
    return main.main(arguments)


def run_shell(script):
  for placeholder, value in PLACEHOLDERS.items():
    script = re.sub(placeholder, value, script)
  stubs = "".join(f"{name}() {{ :; }}\n" for name in FOREIGN.split())
  (requests, their_requests), (their_replies, replies) = os.pipe(), os.pipe()
  with (
    tempfile.TemporaryDirectory() as calls,
    open(requests) as asked,
    open(replies, "wb", buffering=0) as answer,
  ):
    for tool in TOOLS.split():
      os.symlink(shutil.which(tool), f"{calls}/{tool}")
    bash = subprocess.Popen(
      [shutil.which("bash"), "-euo", "pipefail", "-c", _SNMJAX + stubs + script],
      env={
        "PATH": calls,
        "CALLS": calls,
        "REQUESTS": str(their_requests),
        "REPLIES": str(their_replies),
      },
      stdin=subprocess.DEVNULL,
      pass_fds=(their_requests, their_replies),
    )
    os.close(their_requests)
    os.close(their_replies)
    statuses = []  # Bash alone would pass over a failure before &&.
    for call in asked:
      statuses.append(_serve(pathlib.Path(call.strip())))
      answer.write(b"%d\n" % statuses[-1])
    if bash.wait() or any(statuses):
      raise RuntimeError("A command failed. Its message is in the captured stderr.")


def run_python(code, namespace):
  exec(compile(code, "the example", "exec"), namespace)
  if "def get_config(" in code:  # The block is a config file.
    pathlib.Path("example.py").write_text(code, "utf-8")
    is_experiment = "family" not in namespace["get_config"]()
    run_shell(
      "snmjax experiment --config=example.py --workdir=runs/example"
      if is_experiment
      else "snmjax train --config=example.py --train=train.txt --out=example.snm"
    )


def run(page):
  """Runs a page's examples in the current folder, which holds `write_files`."""
  namespace = {"__name__": "example", **names()}
  with contextlib.ExitStack() as stack:
    tiny = dict.fromkeys(datasets.CORPORA, tiny_corpus)
    stack.enter_context(mock.patch.dict(datasets.CORPORA, tiny))
    stack.enter_context(mock.patch.dict(metafeatures.META_FEATURES))
    stack.enter_context(helpers.own_registry())
    for language, code, line, runs in blocks(page):
      if not runs or language not in ("python", "sh"):
        continue
      try:
        if "://" in code:
          raise ValueError("An example that names another machine cannot be run.")
        if language == "python":
          run_python(code, namespace)
        else:
          run_shell(code)
      except Exception as error:
        pytest.fail(
          f"Line {line}: {type(error).__name__}: {error}\n\n{code}\n"
          "tests/docs_runner.py says how to add a file, or mark a block as not run."
        )
