"""Whether the generalized LM's protocol explains its gain (Pickhardt et al., 4.2).

snmjax experiment --config=glm_protocol --workdir=runs/glm_protocol

Takes 35 seconds of CPU time (measured on a shared machine). Result: it does not; the
GLM is worse than MKN by every protocol.

The paper splits sentences at random, keeps singletons, and scores sampled five-word
sequences. This changes each in turn. For the paper's scale, data_dir holds wiki-en/
with train.txt, valid.txt and test.txt from different articles.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import papers, sequences

_PAPER = "random sentences"
_FINDING = """
  The protocol does not explain the published gain. Scoring all of a sequence's words
  does explain why the published perplexities fall so fast with the order: the first
  words have little context. It shrinks the GLM's loss too, but leaves it a loss. One
  revision of KneserNeySmoother.java in the authors' toolkit scores sequences that way.
  It also sums n lower patterns, one without the predicted word, and divides by n - 1,
  so its scores need not sum to one. We do not know which revision gave their figures.
"""


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    corpus="sotu",
    train_words=papers.GLM_WORDS,
    test_words=64_000,
    valid_words=20_000,
    orders=(3, 5),
    tiny={"orders": (3,)},
    paper=papers.GLM_PAPER,
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  texts = {
    _PAPER: ex.Data.of(config, train_share=0.8, valid_words=0, test_words=0),
    "random sentences, singletons as unk": ex.Data.of(
      config, train_share=0.8, valid_words=0, test_words=0, min_count=2
    ),
    "other documents": ex.Data.of(config, train_words=config.train_words * 4 // 5),
  }
  for split, data in texts.items():
    yield from sequences.cells(data, config.orders, split=split)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  gains = sequences.gains(results, sequences.PROTOCOLS, "split")
  yield gains.pivot(
    "Gain over MKN, in percent", ["split", "order", "model"], "protocol", "gain"
  )
  own = gains.where(split=_PAPER, order=5, model="GLM")
  found = [
    own.value("gain", protocol=name.replace("_", " ")) for name in sequences.PROTOCOLS
  ]
  yield ex.Claim(
    "By the paper's protocol, read either way, the 5-gram GLM beats MKN",
    "10.5%",
    "{1:.1f}% on last words, {2:.1f}% on all words; {0:.1f}% on sentences",
    found,
    max(found[1:]) > 0,
    _FINDING,
  )
  baseline = results.where(split=_PAPER, model="MKN")
  falls = [
    ex.gain(baseline.value(name, order=3), baseline.value(name, order=5))
    for name in sequences.PROTOCOLS[1:]
  ]
  yield ex.Claim(
    "MKN's perplexity falls by 10% or more from order 3 to 5",
    "16.7% on the smallest text, 47.6% on the largest",
    "{:.1f}% on last words, {:.1f}% on all words",
    falls,
    max(falls) >= 10,
  )
