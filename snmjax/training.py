"""From text and a config to a model."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import xxhash

from snmjax import config as configs
from snmjax import models, progress, provenance
from snmjax.formats import model_file
from snmjax.host import parallel
from snmjax.model import Model, training_size
from snmjax.scale import checkpoints, disk
from snmjax.scale.resources import Resources
from snmjax.text import corpus as corpora
from snmjax.text import overlap, sources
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
  resources: Resources | None = None,
) -> Model:
  """Trains a model.

  Args:
    text: A file, a list of files, or any iterable of lines.
    heldout: Text like that which the model will score. A model that needs some and is
      given none sets blocks of `text` aside, fits on them, and then counts them too.
    config: A named config, a Python file with get_config(), or a ConfigDict.
    overrides: Values by dotted key, such as {"order": 3, "text.min_count": 2}.
    encoding: That of the files, if it is not UTF-8 and they have no byte-order mark.
    resources: The memory, disk and cluster to use.
  """
  files = sources.as_sources(text, encoding)
  heldout_file = None if heldout is None else sources.as_source(heldout, encoding)
  settings = configs.resolve(config, overrides or {})
  family = models.family(settings.family)
  family.check(settings)
  tokenizer = Tokenizer.from_config(settings.text)

  resources = resources or Resources()

  with resources.opened(), contextlib.ExitStack() as stack:
    corpus = corpora.read_corpus(files, heldout_file, tokenizer, settings.text)
    if heldout_file is not None:
      corpus = _without_copied_heldout(corpus, heldout_file.name)
    size = training_size(corpus.text)
    progress.log.info(
      "Read %s words in %s sentences. The vocabulary has %s words.",
      *(f"{number:,}" for number in (*size.values(), len(corpus.vocabulary))),
    )
    if resources.check_disk:
      disk.check(models.patterns(settings), corpus.text, resources.out)
    if resources.job is not None:
      identity = _identity(corpus, settings)
      stack.enter_context(checkpoints.recording(identity, resources.checkpoint_after))
    scorer = family.fit(corpus, settings)
  return Model(settings.to_dict(), Reader(tokenizer, corpus.vocabulary), scorer, size)


def _without_copied_heldout(corpus: corpora.Corpus, name: str) -> corpora.Corpus:
  if corpus.heldout is None or not overlap.is_copied(corpus.heldout, corpus.text):
    return corpus
  progress.log.warning(
    "Most of %s is in the training text too, and a model fitted on it would do badly "
    "on new text. It is ignored. Give other held-out text, or none.",
    name,
  )
  return dataclasses.replace(corpus, heldout=None)


def _identity(corpus: corpora.Corpus, settings: "ConfigDict") -> str:
  """Returns a digest of the text, the config and the code."""
  texts = [text for text in (corpus.text, corpus.heldout) if text is not None]
  found = [
    array for text in texts for array in vars(text).values() if array is not None
  ]
  checksums = parallel.run(model_file.checksum, [*found, corpus.vocabulary.spelling_B])
  facts = checksums, corpus.sources, settings.to_dict(), models.patterns(settings)
  return xxhash.xxh3_64_hexdigest(repr([facts, provenance.code_digest()]).encode())
