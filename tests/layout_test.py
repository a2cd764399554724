"""The rules of docs/architecture.md that import-linter does not hold."""

import ast
import collections
import pathlib

import snmjax

PACKAGE = pathlib.Path(snmjax.__file__).parent
SOURCES = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


def test_no_two_classes_share_a_name():
  names = collections.Counter(
    node.name
    for source in SOURCES.values()
    for node in ast.parse(source).body
    if isinstance(node, ast.ClassDef)
  )
  # KenLM's and pyctcdecode's own interfaces fix these names.
  assert {name: n for name, n in names.items() if n > 1} == {
    "Model": 2,
    "LanguageModel": 2,
  }


def test_only_the_public_edge_has_a_context_variable():
  users = [path.name for path, source in SOURCES.items() if "contextvars" in source]
  assert users == ["resources.py"]
