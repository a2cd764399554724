"""Launches an experiment through ml_collections.config_flags.

python -m experiments.run --config=configs/experiments/pruning.py:tiny \\
  --config.seed=1 --workdir=runs/pruning

It also takes every flag and spelling of `snmjax experiment`.
"""

import re
import sys
from collections.abc import Sequence

from absl import app, flags
from ml_collections import config_flags

from snmjax import config as configs
from snmjax.cli import experiment, options
from snmjax.errors import Error
from snmjax.experiments import design

_FORMS = {bool: "true|false", int: r"-?\d+", float: r"-?\d*\.?\d+", str: ".*"}

experiment.define(flags.FLAGS)


def _is_for_config_flags(text: str, value: object) -> bool:
  """The rest, such as kn5,snm5, 1e6 or a model's key, is read as in the command."""
  form = _FORMS.get(type(value))
  if isinstance(value, tuple) and value:  # A literal, or one item of a repeated flag.
    item = r"[A-Za-z][\w./-]*" if isinstance(value[0], str) else _FORMS[float]
    form = rf"{item}|\([-\d'].*\)"
  return bool(form and re.fullmatch(form, text))


def parse(arguments: list[str]) -> list[str]:
  if described := options.described(experiment, arguments):
    print(described)
    sys.exit()
  options.parse("experiment", flags.FLAGS, arguments[1:])
  return arguments[:1]


def main(_: Sequence[str]) -> None:
  given, overrides = flags.FLAGS.config, options.overrides(flags.FLAGS)
  plain = design.resolve(given, overrides)  # Explains a bad file, key or value.
  keys, (_, variant) = configs.flat(plain.config), configs.split_variant(given)
  arguments = ["run", ":".join([f"--config={design.path_of(given)}", *variant])]
  for key, equals, value in (setting.partition("=") for setting in flags.FLAGS.set):
    if equals and _is_for_config_flags(value, keys.get(key)):
      arguments.append(f"--config.{key}={value}")
  values = flags.FlagValues()
  holder = config_flags.DEFINE_config_file(
    "config", flag_values=values, sys_argv=arguments, lock_config=False
  )
  values(arguments)
  # As overrides too, they outrank a --config.scale and are named in the report.
  overrides |= config_flags.get_override_values(values["config"])
  with holder.value.unlocked():
    holder.value.design.name = plain.name
  experiment.launch(holder.value, overrides, flags.FLAGS)


if __name__ == "__main__":
  flags.adopt_module_key_flags(experiment)
  flags.adopt_module_key_flags(options)
  try:
    app.run(main, flags_parser=parse)
  except Error as error:
    sys.exit(f"snmjax: {error}")
