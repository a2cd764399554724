r"""Times pyctcdecode with our model, and with KenLM's through the real kenlm module.

python -m experiments.decoding --model=gated_fast.snm --kenlm=kn5.binary --text=test.txt

It needs the ctc extra. The acoustics are simulated: each letter of the text is heard
with noise, so that the beam stays full.
"""

import itertools
import string
import time
from collections.abc import Sequence

import numpy as np
import pyctcdecode
from absl import app, flags

import snmjax
from snmjax.cli import report
from snmjax.pyctcdecode import build_ctcdecoder

_MODEL = flags.DEFINE_string("model", None, "Our model.", required=True)
_KENLM = flags.DEFINE_string("kenlm", None, "KenLM's model.", required=True)
_TEXT = flags.DEFINE_string("text", None, "Sentences, one a line.", required=True)
_SENTENCES = flags.DEFINE_integer("sentences", 20, "How many lines to decode.")
_REPEATS = flags.DEFINE_integer("repeats", 3, "Passes to take the best of.")

_LABELS = ["", " ", *string.ascii_lowercase]
_CLARITY = 7.0  # How far the true label's logit stands above the noise.


def heard(line: str, rng: np.random.Generator) -> np.ndarray:
  """Returns log probabilities for a frame of each letter, and a blank one after it."""
  letters = [_LABELS.index(letter) for letter in line.lower() if letter in _LABELS]
  logit_TxL = 1.5 * rng.normal(size=(2 * len(letters), len(_LABELS)))
  logit_TxL[np.arange(0, len(logit_TxL), 2), letters] += _CLARITY
  logit_TxL[1::2, 0] += 2 * _CLARITY
  return logit_TxL - np.logaddexp.reduce(logit_TxL, axis=1, keepdims=True)


def main(_: Sequence[str]) -> None:
  model, rng = snmjax.load(_MODEL.value), np.random.default_rng(0)
  with open(_TEXT.value, encoding="utf-8") as file:
    lines = itertools.islice(filter(str.strip, file), _SENTENCES.value)
    utterances = [heard(line, rng) for line in lines]
  decoders = [
    build_ctcdecoder(_LABELS, model),
    pyctcdecode.build_ctcdecoder(_LABELS, _KENLM.value, model.vocabulary),
  ]
  best_2x2 = np.full((2, 2), np.inf)
  for side in [0, 1] * _REPEATS.value:
    started = time.perf_counter(), time.process_time()
    for logits in utterances:
      decoders[side].decode(logits)
    taken_2 = np.subtract((time.perf_counter(), time.process_time()), started)
    best_2x2[side] = np.minimum(best_2x2[side], taken_2)
  rows = [
    {"time": name, "snmjax_s": ours, "kenlm_s": theirs, "ratio": ours / theirs}
    for name, (ours, theirs) in zip(("wall", "CPU"), best_2x2.T.tolist(), strict=True)
  ]
  report.print_facts({"decoding": rows})


if __name__ == "__main__":
  app.run(main)
