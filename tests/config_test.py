"""Finding, overriding and checking configs."""

import pytest

import snmjax
from snmjax import config
from snmjax.models.settings import resolve


@pytest.mark.parametrize(
  ("key", "given", "want"),
  [
    ("order", "3", 3),
    ("meta.table_size", "2e8", 200_000_000),
    ("fit.learning_rate", "1", 1.0),
    ("text.lowercase", "True", True),
    ("text.max_vocab", "500", 500),
    ("text.max_vocab", "None", None),
    ("text.vocab_file", "2024", "2024"),
  ],
)
def test_a_string_is_read_as_its_keys_type(key, given, want):
  got = config.flat(resolve("snm5", {key: given}))[key]
  assert (got, type(got)) == (want, type(want))


@pytest.mark.parametrize(
  ("key", "value"),
  [
    ("order", "five"),
    ("order", 2.5),
    ("order", 0),
    ("order", 65),
    ("order", None),
    ("seed", -1),
    ("family", "lstm"),
    ("text.lowercase", "maybe"),
    ("text.min_count", 0),
    ("text.max_vocab", -1),
    ("text.blank_lines", "skip"),
    ("text.tokenizer", "word"),
    ("text.tokenizer", 3),
  ],
)
def test_a_bad_value_names_its_key(key, value):
  with pytest.raises(snmjax.Error, match=f"config.{key} is .*; set it to"):
    snmjax.train(["a"], config="kn5", overrides={key: value})


def test_a_key_that_the_family_lacks_is_refused():
  settings = snmjax.get_config("kn5")
  settings.text.mincount = 2
  with pytest.raises(snmjax.Error, match=r"Did you mean text\.min_count"):
    resolve(settings, {})


def test_the_callers_config_is_left_alone():
  settings = snmjax.get_config("kn5")
  assert resolve(settings, {"order": 2}).order == 2
  assert settings.order == 5


def test_a_config_file(tmp_path):
  path = tmp_path / "mine.py"
  path.write_text(
    "import snmjax\ndef get_config():\n  return snmjax.get_config('kn5')\n"
  )
  assert resolve(path, {}) == snmjax.get_config("kn5")


@pytest.mark.parametrize(
  ("source", "message"),
  [
    ("", "must define get_config"),
    ("def get_config():\n  return oops\n", "line 2: NameError"),
    ("def get_config(:\n", "SyntaxError"),
  ],
)
def test_a_bad_config_file(source, message, tmp_path):
  (tmp_path / "mine.py").write_text(source)
  with pytest.raises(snmjax.Error, match=message):
    resolve(tmp_path / "mine.py", {})
