"""Flags that several commands share, and their parsing."""

import os
from collections.abc import Sequence

from absl import flags

from snmjax import errors, progress
from snmjax.document import Document
from snmjax.errors import Error
from snmjax.formats import atomic
from snmjax.model import Model
from snmjax.scale import remote
from snmjax.text import sources


def string(
  values: flags.FlagValues, name: str, text: str, default: str | None = None
) -> None:
  flags.DEFINE_string(name, default, text, flag_values=values)


def required(
  values: flags.FlagValues, name: str, text: str, many: bool = False
) -> None:
  """Defines a flag that must be given; with `many`, once or more."""
  define = flags.DEFINE_multi_string if many else flags.DEFINE_string
  define(name, None, f"{text} Required.", flag_values=values)


def switch(values: flags.FlagValues, name: str, text: str) -> None:
  flags.DEFINE_bool(name, False, text, flag_values=values)


def model(values: flags.FlagValues) -> None:
  required(values, "model", "A model file, or an ARPA file.")


def encoding(values: flags.FlagValues) -> None:
  string(values, "encoding", "The text's encoding, if it is not UTF-8 and has no mark.")


def context(values: flags.FlagValues) -> None:
  string(values, "context", "The sentence so far.", "")
  string(values, "document", "A file of the lines before it, for a model with caches.")
  encoding(values)


def document(values: flags.FlagValues, model: Model) -> Document:
  """Returns the model's state after the --document of `context`."""
  if not values.document:
    return model.document()
  return model.document().add(sources.File(values.document, values.encoding))


def as_json(values: flags.FlagValues) -> None:
  switch(values, "json", "Print one JSON object.")


def config(values: flags.FlagValues, text: str, default: str | None) -> None:
  """Defines --config and --config.KEY=VALUE, which may come in any order."""
  string(values, "config", text, default)
  flags.DEFINE_multi_string(
    "set",
    [],
    "KEY=VALUE sets a key of the config, as --config.KEY=VALUE does. A mistyped key "
    "lists them all.",
    flag_values=values,
  )


def overrides(values: flags.FlagValues) -> dict[str, str]:
  pairs = (setting.partition("=") for setting in values.set)
  return {key: value if equals else "true" for key, equals, value in pairs}


def _with_settings(arguments: Sequence[str]) -> list[str]:
  """Rewrites --config.KEY=VALUE, --config.KEY VALUE and --noconfig.KEY as --set."""
  rewritten: list[str] = []
  awaits_value = False
  for argument in arguments:
    if awaits_value and not argument.startswith("--"):
      rewritten[-1] += f"={argument}"
    elif argument.startswith("--noconfig."):
      rewritten.append(argument.replace("--noconfig.", "--set=", 1) + "=false")
    else:
      is_setting = argument.startswith("--config.")
      rewritten.append(
        argument.replace("--config.", "--set=", 1) if is_setting else argument
      )
    awaits_value = argument.startswith("--config.") and "=" not in argument
  return rewritten


def parse(command: str, values: flags.FlagValues, arguments: Sequence[str]) -> None:
  """Parses a command's flags, and refuses what is unknown, repeated or missing."""
  advice = f"See `snmjax {command} --help`."
  try:
    _, *extra = values(
      [command, *(_with_settings(arguments) if "set" in values else arguments)]
    )
  except flags.UnrecognizedFlagError as error:
    known = errors.choices(f"--{error.flagname}", (f"--{name}" for name in values))
    raise Error(f"{command} has no flag --{error.flagname}. {known}") from None
  except flags.Error as error:
    raise Error(f"{str(error).rstrip('.')}. {advice}") from None
  if extra:
    raise Error(f"'{extra[0]}' needs a flag before it, as in --text=FILE. {advice}")
  for flag in (values[name] for name in values):
    if flag.value is None and " Required." in flag.help:
      raise Error(f"{command} needs --{flag.name}. {advice}")
    if flag.present > 1 and not isinstance(flag, flags.MultiFlag):
      raise Error(f"--{flag.name} is given {flag.present} times; {command} takes one.")


def save(model: Model, path: str) -> None:
  model.save(path)
  progress.log.info("Wrote %s (%.1f MB).", path, remote.size(path) / 1e6)


def check_output(path: str, texts: Sequence[str] = ()) -> None:
  """Refuses, before any long work, an output that is unwritable or is an input text."""
  atomic.check_writable(path)
  for text in texts:
    if os.path.exists(text) and os.path.exists(path) and os.path.samefile(text, path):
      raise Error(f"{path} is also an input, and would be overwritten. Choose another.")
