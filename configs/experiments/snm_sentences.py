"""Skip-grams across sentences, in and out of domain (Pelemans et al., Table 4).

snmjax experiment --config=snm_sentences --workdir=runs/snm_sentences

Takes 11 CPU minutes. Result: SNM10-skip falls from 128.6 to 123.2 in domain, and from
202.7 to 201.2 out of it.

The default's features across sentences are lighter than the paper's: each word of the
last three sentences. `snm10_skip_sentence` also reads its own sentence, and has the
meta-feature `repeat`; it stands beside them, and no claim rests on it. The text out of
domain is speeches, many of whose tokens are <unk>. For the paper's scale, data_dir
holds afp/ (train.txt, and the check set as valid.txt and test.txt) and cna/test.txt.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import errors
from snmjax import experiments as ex
from snmjax.config import get_config as get_model_config
from snmjax.experiments import measures, papers

_OURS = "snm10_skip_sentence"
_LIGHT = """
  skip_ngram_extractor {
    skip_sentences: true max_context_words: 1 max_skip_length: 3 tie_skip_length: true
  }
"""
_PUBLISHED = """
  skip_ngram_extractor {
    skip_sentences: true min_context_words: 4 max_context_words: 4
    max_remote_words: 2 max_skip_length: 10
  }
"""


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    **papers.SNM_SKIP,
    other="sotu",
    across=_LIGHT,
    ours=True,  # Adds the features of snm10_skip_sentence.
    models=("snm5_skip", "snm10_skip"),
    tiny={"models": ("snm5",), "ours": False, **papers.TINY_SNM},
    paper=papers.LEAVE_ONE_OUT
    | {
      "corpus": "afp",
      "other": "cna",
      "across": _PUBLISHED,
      "ours": False,
      "model.text.max_vocab": 56_000,
      "events": 10_000_000,
      "model.fit.max_events": 10_000_000,
      "model.meta.table_size": 10_000_000,
    },
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  errors.require(config.other != config.corpus, "other", config.other, "another corpus")
  data = ex.Data.of(config, other=config.other)
  setups = {name: ex.Setup(name, data) for name in ("kn5", "katz5", "snm5_loo")}
  for name in config.models:
    extractors = get_model_config(name).extractors + config.across
    across = {"extractors": extractors}
    for label, more in ((name, {}), (f"{name}, across sentences", across)):
      setups[label] = papers.leave_one_out(name, data, config.events, **more)
  if config.ours:
    setups[_OURS] = papers.leave_one_out(
      _OURS, data, config.events, **{"meta.repeat": True}
    )
  yield from measures.perplexity_cells(setups)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table(f"Perplexity; other is {config.other}", "model", "test", "other")
  models = "kn5", "snm10_skip", "snm10_skip, across sentences"
  for text, where, published in (
    ("test", "In domain", "87.5 to 78.4"),
    ("other", "Out of domain", "195.3 to 174.0"),
  ):
    _, within, across = results.values(*models, metric=text)
    yield ex.Claim(
      f"{where}, features across sentences improve SNM10-skip",
      published,
      "{:.1f} to {:.1f}",
      (within, across),
      across < within,
    )
  kn, _, across = results.values(*models)
  gain = ex.gain(kn, across)
  yield ex.Claim(
    "In domain, that model beats KN5 by 20% or more",
    "25%",
    "{:.1f}%",
    (gain,),
    gain >= 20,
    "The paper's features hold four words from up to ten sentences back, on 44M words. "
    "The default's hold one word from up to three." * (config.across == _LIGHT),
  )
