"""Feature extractors, in the text format of the SNM papers' appendices.

  ngram_extractor { min_n: 0 max_n: 4 }
  skip_ngram_extractor { max_context_words: 4 max_skip_length: 3 }

A skip-gram (r, s, a) has r remote words, s skipped words and a adjacent words.
"""

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from snmjax import errors
from snmjax.errors import Error
from snmjax.features.pattern import MAX_ORDER, Pattern, Slide
from snmjax.text import streams
from snmjax.text.events import MAX_REACH

MAX_PATTERNS = 2000

_TOKEN = re.compile(r"(?://|#).*|(-?\w+|\S)")


class NgramExtractor(NamedTuple):
  """Contexts of min_n to max_n words. `line_tag` joins each with its line's tag."""

  min_n: int = 0
  max_n: int | None = None
  line_tag: bool = False

  def patterns(self) -> Iterator[Pattern]:
    if self.max_n is None or self.max_n >= MAX_ORDER:
      raise Error(f"set max_n, from 0 to {MAX_ORDER - 1}.")
    for words in range(self.min_n, self.max_n + 1):
      yield Pattern(tuple(range(1, words + 1)), tagged=self.line_tag)


class SkipExtractor(NamedTuple):
  """Every (r, s, a) within the bounds. Context words are r + a.

  With `skip_sentences`, s counts the sentence boundaries between the remote words and
  the target, and the remote words may stand anywhere in their sentence.
  """

  min_context_words: int = 1
  max_context_words: int | None = None
  min_remote_words: int = 1
  max_remote_words: int | None = None
  min_adjacent_words: int = 0
  max_adjacent_words: int | None = None
  min_skip_length: int = 1
  max_skip_length: int | None = None
  tie_skip_length: bool = False
  skip_sentences: bool = False
  line_tag: bool = False

  def patterns(self) -> Iterator[Pattern]:
    remote, adjacent = self.max_remote_words, self.max_adjacent_words
    context = self.max_context_words
    if context is None and remote is not None and adjacent is not None:
      context = remote + adjacent
    if context is None or context >= MAX_ORDER:
      raise Error(
        f"set max_context_words, up to {MAX_ORDER - 1}, or both max_remote_words and "
        "max_adjacent_words."
      )
    if self.max_skip_length is None or self.max_skip_length >= MAX_REACH:
      raise Error(f"set max_skip_length, up to {MAX_REACH - 1}.")
    if self.min_remote_words < 1 or self.min_skip_length < (not self.skip_sentences):
      raise Error("min_remote_words and min_skip_length must be at least 1.")
    skips = range(self.min_skip_length, self.max_skip_length + 1)
    ties = [skips] if self.tie_skip_length and skips else [[s] for s in skips]
    for r, a in itertools.product(range(context + 1), repeat=2):
      if (
        self.min_remote_words <= r <= (context if remote is None else remote)
        and self.min_adjacent_words <= a <= (context if adjacent is None else adjacent)
        and self.min_context_words <= r + a <= context
      ):
        yield from (self._pattern(r, tie[0], tie[-1], a) for tie in ties)

  def _pattern(self, remote: int, least: int, most: int, adjacent: int) -> Pattern:
    back, slide = tuple(range(1, adjacent + 1)), None
    if self.skip_sentences:
      slide = Slide(least, most, remote, sentences=True)
    elif least < most:
      slide = Slide(adjacent + least + 1, adjacent + most + 1, remote)
    else:
      back += tuple(range(adjacent + least + 1, adjacent + least + remote + 1))
    return Pattern(back, slide=slide, tagged=self.line_tag)


_KINDS: dict[str, type[NgramExtractor] | type[SkipExtractor]] = {
  "ngram_extractor": NgramExtractor,
  "skip_ngram_extractor": SkipExtractor,
}


class _Tokens:
  """The words and signs of a config, and the line that the last one stood on."""

  def __init__(self, text: str) -> None:
    self._rest = [
      (token, number)
      for number, line in enumerate(text.splitlines(), 1)
      for token in _TOKEN.findall(line)
      if token not in ("", ",", ";", ":", "\ufeff")
    ][::-1]
    self.line = 1

  def __bool__(self) -> bool:
    return bool(self._rest)

  def take(self) -> str:
    if not self._rest:
      raise Error("the text ends inside an extractor. Close it with }.")
    token, self.line = self._rest.pop()
    return token


def _read_extractor(tokens: _Tokens) -> NgramExtractor | SkipExtractor:
  name = tokens.take()
  if name not in _KINDS:
    raise Error(f"{name!r:.40} is no extractor. {errors.choices(name, _KINDS)}")
  if tokens.take() != "{":
    raise Error(f"put {{ after {name}.")
  defaults, fields = _KINDS[name]._field_defaults, {}
  while (field := tokens.take()) != "}":
    if field not in defaults:
      raise Error(f"{name} has no {field!r:.40}. {errors.choices(field, defaults)}")
    if field in fields:
      raise Error(f"{field} is set twice. Keep one.")
    value = tokens.take().lower()
    if isinstance(defaults[field], bool):
      if value not in ("true", "false"):
        raise Error(f"{field} is {value!r:.40}; write true or false.")
      fields[field] = int(value == "true")
    elif re.fullmatch(r"[0-9]{1,9}", value):
      fields[field] = int(value)
    else:
      raise Error(f"{field} is {value!r:.40}; write a whole number, 0 or more.")
  return _KINDS[name](**fields)  # type: ignore[arg-type]


def parse(text: str, name: str = "config.extractors") -> list[Pattern]:
  """Returns the distinct patterns of some extractors. `name` is for errors."""
  tokens, patterns = _Tokens(text), []
  try:
    while tokens:
      found = list(
        itertools.islice(_read_extractor(tokens).patterns(), MAX_PATTERNS + 1)
      )
      if not found:
        raise Error("no feature meets these bounds. Put each min at or below its max.")
      patterns += found
      if len(patterns) > MAX_PATTERNS:
        raise Error(
          f"this is past the limit of {MAX_PATTERNS} patterns. Tighten a max."
        )
  except Error as error:
    raise Error(f"{name}, line {tokens.line}: {error}") from None
  return list(dict.fromkeys(patterns))


def text_of(setting: str) -> str:
  """Returns a config's `extractors`, which is the text itself or the path of a file."""
  if not setting.strip() or "{" in setting:
    return setting
  text = streams.read_settings(setting)
  if not parse(text, setting):
    raise Error(f"{setting} holds no extractor. Add one, or unset config.extractors.")
  return text


def read(setting: str) -> list[Pattern]:
  """Returns the patterns of a config's `extractors`."""
  return parse(text_of(setting))


def patterns_of(config: Any) -> list[Pattern]:
  """Returns the n-grams up to `order`, then the extractors' patterns.

  The empty context is always first, since it alone reaches every word.
  """
  ngrams = [Pattern.ngram(order + 1) for order in range(config.order)]
  found = ngrams + read(config.extractors)
  if config.text.line_tags and not any(pattern.tagged for pattern in found):
    found += [Pattern(ngram.back, tagged=True) for ngram in ngrams]
  return list(dict.fromkeys(found))
