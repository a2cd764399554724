"""From text and a config to a model."""

import dataclasses
from collections.abc import Sequence

import xxhash

from snmjax import progress, provenance
from snmjax.counts import disk
from snmjax.files import archive
from snmjax.host import parallel
from snmjax.models import settings
from snmjax.models.bundle import Bundle, training_size
from snmjax.models.family import Config
from snmjax.runtime.checkpoints import Journal
from snmjax.runtime.resources import Resources
from snmjax.runtime.run import Run
from snmjax.text import corpus as corpora
from snmjax.text import splitting
from snmjax.text.reader import Reader
from snmjax.text.review import Review
from snmjax.text.sources import Source
from snmjax.text.tokenizer import Tokenizer


def train(
  run: Run,
  files: Sequence[Source],
  heldout: Source | None,
  config: Config,
  resources: Resources,
  pieces: bool = False,
) -> Bundle:
  """Trains a model from a checked config. `resources` says how to guard the run."""
  family, tokenizer = settings.family_of(config), Tokenizer.from_config(config.text)
  reading, review = dataclasses.replace(tokenizer, takes_pieces=pieces), Review()
  corpus = corpora.read_corpus(run, files, heldout, reading, config.text, review)
  if heldout is not None and corpus.heldout is not None:
    new = splitting.new_part(run, corpus.heldout, corpus.text, heldout.name)
    corpus = dataclasses.replace(corpus, heldout=new)
  size, patterns = training_size(corpus.text), family.patterns(config)
  progress.log.info(
    "Read %s words in %s sentences. The vocabulary has %s words.",
    *(f"{number:,}" for number in (*size.values(), len(corpus.vocabulary))),
  )
  if resources.check_disk:
    disk.check(run, patterns, corpus.text, resources.out)
  if run.space and resources.job is not None:
    identity = _identity(corpus, config.to_dict(), patterns)
    journal = Journal(run.space, identity, resources.checkpoint_after)
    run = dataclasses.replace(run, journal=journal)
  assert family.fit
  scorer = family.fit(run, corpus, config).packed(run)
  reader = Reader(tokenizer, corpus.vocabulary, review.respelled)
  return Bundle(config.to_dict(), reader, scorer, size)


def _identity(corpus: corpora.Corpus, *recipe: object) -> str:
  """Returns a digest of the text, the config and the code."""
  texts = [text for text in (corpus.text, corpus.heldout) if text is not None]
  found = [
    array for text in texts for array in vars(text).values() if array is not None
  ]
  checksums = parallel.run(archive.checksum, [*found, corpus.vocabulary.spelling_B])
  facts = checksums, corpus.sources, recipe
  return xxhash.xxh3_64_hexdigest(repr([facts, provenance.code_digest()]).encode())
