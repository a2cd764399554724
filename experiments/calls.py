r"""Times small Python calls against the real kenlm module, which must be installed.

python -m experiments.calls --model=kn5.snm --kenlm=kn5.binary --text=test.txt \
    --next_model=gated.snm

--kenlm is KenLM's model of the same text, binary or ARPA. Each figure is the best of
--repeats passes, which the two modules take in turn. With a SentencePiece model, KenLM
is given the pieces, and the time that encoding takes is left out of ours.
"""

import functools
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import kenlm as real
import numpy as np
from absl import app, flags

import snmjax
from snmjax import kenlm
from snmjax.cli import report

_MODEL = flags.DEFINE_string("model", None, "Our model.", required=True)
_KENLM = flags.DEFINE_string("kenlm", None, "KenLM's model.", required=True)
_TEXT = flags.DEFINE_string("text", None, "Sentences, one a line.", required=True)
_NEXT_MODEL = flags.DEFINE_string(
  "next_model", None, "A model to time prediction with."
)
_SENTENCES = flags.DEFINE_integer("sentences", 10_000, "How many lines to read.")
_REPEATS = flags.DEFINE_integer("repeats", 5, "Passes to take the best of.")
_CPU = flags.DEFINE_bool("cpu", False, "Show microseconds of CPU time, not wall time.")
_JSON = flags.DEFINE_bool("json", False, "Print one JSON object.")

_SENTENCE_WORDS, _CONTEXTS, _TOP = 20, 200, 10


def score_each(model: Any, lines: Sequence[str]) -> int:
  for line in lines:
    model.score(line)
  return len(lines)


def score_together(model: kenlm.Model, lines: Sequence[str]) -> int:
  return len(model.score_batch(lines))


def full_scores_each(model: Any, lines: Sequence[str]) -> int:
  for line in lines:
    list(model.full_scores(line))
  return len(lines)


def word_by_word(module: Any, model: Any, sentences: Sequence[list[str]]) -> int:
  state, after = module.State(), module.State()
  for words in sentences:
    model.BeginSentenceWrite(state)
    for word in words:
      model.BaseScore(state, word, after)
      state, after = after, state
  return sum(map(len, sentences))


def predict_each(model: snmjax.Model, contexts: Sequence[str]) -> int:
  for context in contexts:
    prob_V = model.next_probs(context)
    best = np.argpartition(prob_V, -_TOP)[-_TOP:]
    [model.vocabulary[word] for word in best[np.argsort(-prob_V[best])]]
  return len(contexts)


def best_times(runs: Sequence[Callable[[], int]], repeats: int) -> np.ndarray:
  """Returns the wall and CPU microseconds of one item. Each run counts its items."""
  best_Rx2 = np.full((len(runs), 2), np.inf)
  for _, (number, run) in itertools.product(range(repeats + 1), enumerate(runs)):
    started = time.perf_counter(), time.process_time()
    items = run()
    taken_2 = np.subtract((time.perf_counter(), time.process_time()), started)
    best_Rx2[number] = np.minimum(best_Rx2[number], taken_2 / items)
  return 1e6 * best_Rx2


def compare(name: str, *runs: Callable[[], int]) -> dict[str, Any]:
  """Times our run and KenLM's. Any others are parts of ours that do not count."""
  ours_2, theirs_2, *parts = best_times(runs, _REPEATS.value)
  ours_2 -= sum(parts)
  wall, cpu = ours_2 / theirs_2
  shown = {"snmjax_us": ours_2[int(_CPU.value)], "kenlm_us": theirs_2[int(_CPU.value)]}
  return {"call": name, **shown, "ratio": wall, "cpu_ratio": cpu}


def piece_rows(
  ours: kenlm.Model, theirs: Any, lines: list[str]
) -> list[dict[str, Any]]:
  import sentencepiece

  proto_B = ours.model.reader.tokenizer.sentencepiece_B
  encode = sentencepiece.SentencePieceProcessor(
    model_proto=np.asarray(proto_B).tobytes()
  ).encode

  def encode_each() -> int:
    return len([" ".join(encode(line, out_type=str)) for line in lines])

  pieces, bind = encode(lines, out_type=str), functools.partial
  sentences = [line.split() for line in lines]
  return [
    compare(
      "score",
      bind(score_each, ours, lines),
      bind(score_each, theirs, list(map(" ".join, pieces))),
      encode_each,
    ),
    compare(
      "BaseScore, a word",
      bind(word_by_word, kenlm, ours, sentences),
      lambda: word_by_word(real, theirs, pieces) and sum(map(len, sentences)),
    ),
  ]


def word_rows(ours: kenlm.Model, theirs: Any, lines: list[str]) -> list[dict[str, Any]]:
  sentences = [line.split() for line in lines]
  long = [words[:_SENTENCE_WORDS] for words in sentences]
  twenties = [" ".join(words) for words in long if len(words) == _SENTENCE_WORDS]
  if not twenties:
    raise app.UsageError(f"--text needs a line of {_SENTENCE_WORDS} words or more.")
  repeated = twenties[:1] * len(lines)
  bind = functools.partial
  their_loop = bind(score_each, theirs, lines)
  rows = [
    compare("score", bind(score_each, ours, lines), their_loop),
    compare(
      "score, one sentence repeated",
      bind(score_each, ours, repeated),
      bind(score_each, theirs, repeated),
    ),
    compare(
      "score_batch, against the loop", bind(score_together, ours, lines), their_loop
    ),
    compare(
      "full_scores",
      bind(full_scores_each, ours, lines),
      bind(full_scores_each, theirs, lines),
    ),
    compare(
      "BaseScore",
      bind(word_by_word, kenlm, ours, sentences),
      bind(word_by_word, real, theirs, sentences),
    ),
  ]
  if _NEXT_MODEL.value:
    contexts = [" ".join(words[: len(words) // 2]) for words in long[:_CONTEXTS]]
    rows.append(
      compare(
        f"top {_TOP} next words, against a {_SENTENCE_WORDS}-word score",
        bind(predict_each, snmjax.load(_NEXT_MODEL.value), contexts),
        bind(score_each, theirs, twenties),
      )
    )
  return rows


def main(_: Sequence[str]) -> None:
  ours, theirs = kenlm.Model(_MODEL.value), real.Model(_KENLM.value)
  with open(_TEXT.value, encoding="utf-8") as file:
    lines = list(itertools.islice(filter(None, map(str.strip, file)), _SENTENCES.value))
  has_pieces = ours.model.reader.tokenizer.sentencepiece_B is not None
  rows = (piece_rows if has_pieces else word_rows)(ours, theirs, lines)
  report.print_facts({"calls": rows}, _JSON.value)


if __name__ == "__main__":
  app.run(main)
