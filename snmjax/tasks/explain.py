"""The terms that make up one prediction."""

import re

from snmjax.errors import Error
from snmjax.models.base import Scorer
from snmjax.models.explanation import Reason
from snmjax.text.events import BOUNDARY, UNKNOWN, Text
from snmjax.text.reader import Reader


def explain(reader: Reader, scorer: Scorer, context: Text, word: str) -> list[Reason]:
  """Returns the terms of P(word | context), largest first. `context` is changed."""
  tokens = re.findall(r"\S+", reader.tokenizer.normalize(word), re.ASCII)
  if len(tokens) != 1:
    raise Error(f"{word!r} is not one token. Give one, or </s> for the sentence's end.")
  found = int(reader.vocabulary.ids(tokens)[0])
  if found < 0 and reader.vocabulary.eos_id is not None:
    raise Error(f"{word!r} is not one of this model's token ids. Give one, or </s>.")
  context.word_T[-1] = found if found >= BOUNDARY else UNKNOWN
  reasons = scorer.explain(context, reader.vocabulary.words)
  return sorted(reasons, key=lambda reason: (-reason.contribution, -reason.weight))
