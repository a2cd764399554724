"""From text and a config to a model."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from snmjax import config as configs
from snmjax import models, progress, workspace
from snmjax.model import Model
from snmjax.text import corpus as corpora
from snmjax.text import sources
from snmjax.text.events import BOUNDARY
from snmjax.text.reader import Reader
from snmjax.text.sources import TextLike
from snmjax.text.tokenizer import Tokenizer

if TYPE_CHECKING:
  from ml_collections import ConfigDict


def train(
  text: TextLike | Iterable[TextLike],
  heldout: TextLike | None = None,
  config: "str | os.PathLike | ConfigDict" = configs.DEFAULT,
  overrides: Mapping[str, Any] | None = None,
  encoding: str | None = None,
) -> Model:
  """Trains a model.

  Args:
    text: A file, a list of files, or any iterable of lines.
    heldout: Text like that which the model will score. A model that needs some and is
      given none sets blocks of `text` aside, fits on them, and then counts them too.
    config: A named config, a Python file with get_config(), or a ConfigDict.
    overrides: Values by dotted key, such as {"order": 3, "text.min_count": 2}.
    encoding: That of the files, if it is not UTF-8 and they have no byte-order mark.
  """
  files = sources.as_sources(text, encoding)
  heldout_file = None if heldout is None else sources.as_source(heldout, encoding)
  settings = configs.resolve(config, overrides or {})
  family = models.family(settings.family)
  family.check(settings)
  tokenizer = Tokenizer.from_config(settings.text)

  corpus = corpora.read_corpus(files, heldout_file, tokenizer, settings.text)
  sentences = int(np.count_nonzero(corpus.text.word_T == BOUNDARY))
  size = {"words": len(corpus.text) - sentences, "sentences": sentences}
  progress.log.info(
    "Read %s words in %s sentences. The vocabulary has %s words.",
    *(f"{number:,}" for number in (*size.values(), len(corpus.vocabulary))),
  )
  with workspace.opened():
    scorer = family.fit(corpus, settings)
  return Model(settings.to_dict(), Reader(tokenizer, corpus.vocabulary), scorer, size)
