"""Generalized LMs of orders 3 to 5, by language (Pickhardt et al., Table 3).

snmjax experiment --config=glm_orders --workdir=runs/glm_orders \\
  --config.data_dir=DIR

Takes 97 CPU seconds. Result: English 5-grams give MKN 182.4, the GLM 198.8, and 175.2
with learned weights. The GLM loses in Russian and Swahili too.

data_dir holds russian/train.txt, and Swahili in nbest/mt/lm_train.txt; without them,
add --config.corpora=sotu. For the paper's scale it holds train.txt in wiki-de/, jrc-de/
and so on for en, fr and it. The sentences are split at random.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import papers, sequences

_PUBLISHED = tuple(
  f"{source}-{language}"
  for language in ("de", "en", "fr", "it")
  for source in ("wiki", "jrc")
)
_LANGUAGES = {"sotu": "English", "russian": "Russian", "nbest/mt": "Swahili"}


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    corpora=tuple(_LANGUAGES),
    train_words=papers.GLM_WORDS,
    orders=(3, 4, 5),
    extra_shares=(0.8, 0.08),  # Of the sentences, for `sequences.toolkit`.
    tiny={"orders": (3,), "extra_shares": (0.8,)},
    paper={"corpora": _PUBLISHED},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for corpus in config.corpora:
    data = ex.Data.of(config, corpus, train_share=0.8)
    text = _LANGUAGES.get(corpus, corpus)
    yield from sequences.cells(data, config.orders, text=text)
    ends = sorted({min(config.orders), max(config.orders)})
    yield from sequences.toolkit_cells(data, config.extra_shares, ends, text=text)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  extra = sequences.toolkit_table(results, "text")
  results = sequences.without_toolkit(results)
  yield results.pivot(
    "Perplexity of the sampled sequences", ["text", "model"], "order", "all_words"
  )
  gains = sequences.gains(results, sequences.PROTOCOLS, "text")
  own = gains.where(protocol="all words")
  yield own.pivot("Gain over MKN, in percent", ["text", "model"], "order", "gain")
  yield gains.where(protocol="sentences").pivot(
    "The same gain in the perplexity of whole sentences",
    ["text", "model"],
    "order",
    "gain",
  )
  yield ex.Plot(
    "gain",
    "Gain over modified Kneser-Ney on sampled sequences",
    own,
    "order",
    "gain",
    panels="text",
  )
  yield extra
  for text in results.distinct("text"):
    three, five = (
      own.value("gain", text=text, model="GLM", order=order) for order in (3, 5)
    )
    yield ex.Claim(
      f"In {text}, the GLM beats MKN, and by more at order 5 than at 3",
      "1.1% to 4.0%, then 3.1% to 12.7%",
      "{:.1f}%, then {:.1f}%",
      (three, five),
      0 < three < five,
      sequences.weights_note(own.where(text=text, order=5), text),
    )
