"""A trained model, as users hold it."""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from snmjax.formats import model_file, stored
from snmjax.models.base import Scorer
from snmjax.tasks import evaluate, scoring
from snmjax.text import sources
from snmjax.text.reader import Reader
from snmjax.text.sources import TextLike


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
  """A language model of any family. `snmjax.train` and `snmjax.load` make one.

  Attributes:
    config: The settings that it was trained with, as a plain dict.
    reader: Its tokeniser and vocabulary.
    scorer: Its distribution over word ids.
    training: The size of its training text.
  """

  config: dict[str, Any]
  reader: Reader
  scorer: Scorer
  training: dict[str, Any]

  @property
  def vocabulary(self) -> list[str]:
    """The predictable words: with </s> and <unk>, without <s>."""
    return self.reader.vocabulary.words

  def evaluate(
    self, text: TextLike, encoding: str | None = None
  ) -> evaluate.Evaluation:
    """Returns the perplexity of a file or of some lines, read in order."""
    return evaluate.evaluate(
      self.reader, self.scorer, sources.as_source(text, encoding)
    )

  def score(
    self, lines: Iterable[str] | os.PathLike, in_order: bool = False
  ) -> np.ndarray:
    """Returns each line's log10 probability, from <s> through </s>.

    Args:
      lines: Sentences, one sentence, or a pathlib.Path to a file of them.
      in_order: Lets a line see those before it, up to a blank one. This matters only to
        models that read across sentences.
    """
    source = sources.as_source([lines] if isinstance(lines, str) else lines)
    scored = scoring.score_passages(self.reader, self.scorer, source, True, in_order)
    return np.concatenate([np.zeros(0), *(part.by_sentence() for part in scored)])

  def next_probs(self, context: str = "") -> np.ndarray:
    """Returns the probability of each word of `vocabulary` after <s> and `context`."""
    return self.scorer.distribution(self.reader.context(context))

  def info(self) -> dict[str, Any]:
    """Returns what `snmjax info` prints about the model itself."""
    return {
      "family": self.config["family"],
      "order": self.config["order"],
      "vocabulary": len(self.reader.vocabulary),
      **{f"training_{key}": value for key, value in self.training.items()},
      **self.scorer.describe(),
      "config": self.config,
    }

  def save(self, path: str | os.PathLike) -> None:
    """Writes one file. If that fails, what was at `path` is left whole."""
    model_file.save(self, path)

  def __reduce__(self) -> tuple[Any, ...]:
    # The stored form leaves out caches, some of which cannot be pickled.
    found: list[np.ndarray] = []
    return stored.unflatten, (stored.flatten(self, found), found)

  def __repr__(self) -> str:
    family, order = self.config["family"], self.config["order"]
    return (
      f"<snmjax.Model: {family}, order {order}, {len(self.reader.vocabulary):,} words>"
    )
