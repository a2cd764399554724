"""Describes what programs may rely on: names, signatures, flags and config keys.

At a release: python -m tests.surface > tests/saved/surface.json
"""

import contextlib
import functools
import inspect
import io
import json
import pathlib
import pkgutil
import re
import tempfile

from absl import flags

import snmjax
from snmjax.cli import main
from tests import helpers

ROOT = pathlib.Path(__file__).parents[1]
MODULES = ("snmjax", "snmjax.experiments", "snmjax.kenlm")  # All of their __all__.
PATHS = (  # What else the docs and notebooks import.
  "snmjax.experiments.measures.mixture",
  "snmjax.experiments.measures.perplexity",
  "snmjax.experiments.measures.perplexity_of",
  "snmjax.experiments.measures.pruned",
  "snmjax.experiments.rnn.fit.epochs",
  "snmjax.models.snm.metafeatures.META_FEATURES",
  "snmjax.models.snm.metafeatures.MetaFeature",
  "snmjax.text.datasets.write",
  "snmjax.text.sources.as_source",
)
MADE_FOR_THE_USER = ("Document", "Lab", "Model")  # Their constructors are private.


def parameters(function):
  """Returns each parameter as it is written in a def, without its annotation."""
  try:
    found = inspect.signature(function).parameters.values()
  except (TypeError, ValueError):  # It is a constant or a property.
    return None
  written = []
  for parameter in found:
    if parameter.kind is parameter.KEYWORD_ONLY and "*" not in written:
      written.append("*")
    if parameter.kind is parameter.VAR_POSITIONAL:
      written += ["*args", "*"]
    elif parameter.kind is parameter.VAR_KEYWORD:
      written.append("**kwargs")
    elif parameter.default is parameter.empty:
      written.append(parameter.name)
    else:
      is_plain = isinstance(parameter.default, int | float | str | tuple | None)
      written.append(f"{parameter.name}={repr(parameter.default) if is_plain else ''}")
  return written


def find(path):
  """Imports a dotted path. A field of a dataclass gives None."""
  owner, _, name = path.rpartition(".")
  if name in getattr(pkgutil.resolve_name(owner), "__dataclass_fields__", ()):
    return None
  return pkgutil.resolve_name(path)


def python_names():
  pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("colab/*.ipynb")]
  text = "".join(page.read_text("utf-8") for page in pages)
  shown = set(re.findall(r"[.`]([a-zA-Z]\w*)", text))
  paths = [f"{m}.{name}" for m in MODULES for name in pkgutil.resolve_name(m).__all__]
  names = {}
  for path in (*paths, *PATHS):
    value = find(path)
    is_made = path.endswith(MADE_FOR_THE_USER) and "kenlm" not in path
    names[path] = None if is_made else parameters(value)
    if inspect.isclass(value) and value.__module__.startswith("snmjax"):
      members = {*vars(value), *getattr(value, "__dataclass_fields__", ())}
      for name in sorted(m for m in members if m in shown or m[0].isupper()):
        names[f"{path}.{name}"] = parameters(find(f"{path}.{name}"))
  return names


def fields(value):
  """Returns a result's fields in order, and whether it unpacks as a tuple."""
  is_tuple = isinstance(value, tuple)
  named = value._fields if is_tuple else value.__dataclass_fields__
  properties = inspect.getmembers(type(value), lambda m: isinstance(m, property))
  return {
    "unpacks": list(named) if is_tuple else None,
    "has": [*named, *(name for name, _ in properties)],
  }


def results(folder):
  """Describes what the Python API returns."""
  model, lines = helpers.trained("kn5"), helpers.TEST[:4]
  nbest, reference = pathlib.Path(folder, "nbest"), pathlib.Path(folder, "reference")
  nbest.write_text("".join(f"{n}\t-1\tw0 w1\n{n}\t-2\tw0\n" for n in range(4)))
  reference.write_text("".join(f"{n}\tw0\n" for n in range(4)))
  rescoring = snmjax.rescore(model, nbest, reference)
  returned = {
    "compare": model.compare(model, lines),
    "evaluate": model.evaluate(lines),
    "explain": helpers.trained("snm5").explain("w0", "w1")[0],
    "next_words": model.next_words("w0")[0],
    "rescore": rescoring,
    "rescore.report": rescoring.report,
    "score_documents": model.score_documents(lines),
  }
  return {name: fields(value) for name, value in returned.items()}


def command_flags(command):
  _, values = main.define(command)
  return {
    name: {
      "type": values[name].flag_type().removeprefix("multi "),
      "default": values[name].default,
      "repeats": isinstance(values[name], flags.MultiFlag),
      "required": " Required." in values[name].help,
    }
    for name in values
  }


def config_values(name):
  """Returns a named config's values by dotted key, as JSON would hold them."""

  def flat(node, prefix):
    for key, value in node.items():
      if isinstance(value, dict):
        yield from flat(value, f"{prefix}{key}.")
      else:
        yield prefix + key, value

  return dict(flat(json.loads(json.dumps(snmjax.get_config(name).to_dict())), ""))


def experiment_keys(name):
  with contextlib.redirect_stdout(io.StringIO()) as printed:
    assert main.main(["experiment", f"--config={name}", "--help"]) == 0
  listed = printed.getvalue().partition("\nKeys:")[2].partition("\n\n")[0]
  return sorted(re.findall(r"^  --config\.([\w.]+)=", listed, re.MULTILINE))


def named(folder):
  return sorted(path.stem for path in (ROOT / folder).glob("[!_]*.py"))


@functools.cache
def released():
  return json.loads((ROOT / "tests/saved/surface.json").read_text())


def _dumps(value, indent=""):
  """Returns JSON with one name a line."""
  is_nested = isinstance(value, dict) and "type" not in value
  if not is_nested:
    return json.dumps(value)
  inner = indent + " "
  rows = (f"{inner}{json.dumps(k)}: {_dumps(v, inner)}" for k, v in value.items())
  return "{\n" + ",\n".join(rows) + f"\n{indent}}}"


if __name__ == "__main__":
  with tempfile.TemporaryDirectory() as temporary:
    surface = {
      "python": python_names(),
      "results": results(temporary),
      "commands": {name: command_flags(name) for name in main.COMMANDS},
      "configs": {name: config_values(name) for name in named("configs")},
      "experiments": {n: experiment_keys(n) for n in named("configs/experiments")},
    }
  print(_dumps(surface))
