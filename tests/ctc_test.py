"""`ctc_beam_search`, against a plain prefix search and against every alignment."""

import collections
import functools
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import snmjax
from snmjax import functional
from tests.jax_helpers import quick_jit

SIZE, EOS = 5, 2


@functools.cache
def trained():
  rows = np.random.default_rng(0).choice([0, 1, 3, 4], (30, 4), p=[0.5, 0.3, 0.1, 0.1])
  model = snmjax.train(snmjax.TokenIds(rows, SIZE, EOS), None, "kn5", {"order": 3})
  return model, model.to_jax()


@functools.cache
def log_prob(labels):
  if not labels:
    return 0.0
  *before, last = labels
  context = list(itertools.takewhile(lambda label: label != EOS, before[::-1]))[::-1]
  return log_prob(labels[:-1]) + np.log(trained()[0].next_probs(context)[last])


def prefix_search(frame_TxC, blank, beam, alpha, beta, end=(EOS,)):
  def score(prefix, end=()):
    fusion = alpha * log_prob(prefix + end) + beta * len(prefix)
    return np.logaddexp(*beams[prefix]) + fusion

  beams = {(): [0.0, -np.inf]}
  for frame_C in frame_TxC:
    old, beams = beams, collections.defaultdict(lambda: [-np.inf, -np.inf])
    for prefix, (blank_end, label_end) in old.items():
      either = np.logaddexp(blank_end, label_end)
      for label, value in enumerate(frame_C):
        ways = [((*prefix, label), 1, either)]
        if label == blank:
          ways = [(prefix, 0, either)]
        elif prefix[-1:] == (label,):
          ways = [(prefix, 1, label_end), ((*prefix, label), 1, blank_end)]
        for new, side, before in ways:
          beams[new][side] = np.logaddexp(beams[new][side], before + value)
    beams = {prefix: beams[prefix] for prefix in sorted(beams, key=score)[-beam:]}
  best = max(beams, key=lambda prefix: score(prefix, end))
  return list(best), score(best, end)


def frames(rows, count, labels):
  rng = np.random.default_rng(labels)
  return np.log(rng.dirichlet(np.full(labels, 0.6), (rows, count)))


search = quick_jit(
  functional.ctc_beam_search, static_argnames=["blank", "beam", "score_end"]
)


@pytest.mark.parametrize(
  ("labels", "blank", "beam", "score_end"), [(6, 5, 4, True), (5, 0, 9, False)]
)
def test_equals_a_plain_prefix_search(labels, blank, beam, score_end):
  frame_BxTxC, length_B = frames(8, 12, labels), np.array([12, 0, 1, 7, 12, 12, 3, 9])
  frame_BxTxC[3, 7:], frame_BxTxC[4, 2, 1] = np.nan, -np.inf
  for weights in (0.0, 0.0), (0.5, 0.0), (1.2, 1.5):
    token_BxT, score_B = search(
      trained()[1], frame_BxTxC, length_B, blank, beam, *weights, score_end=score_end
    )
    for b, length in enumerate(length_B):
      best, score = prefix_search(
        frame_BxTxC[b, :length], blank, beam, *weights, (EOS,) * score_end
      )
      assert_array_equal(token_BxT[b], best + [-1] * (12 - len(best)))
      assert_allclose(score_B[b], score, atol=1e-4)


def test_a_wide_beam_sums_every_alignment():
  frame_TxC, probs = frames(1, 5, 3)[0], collections.Counter()
  for path in itertools.product(range(3), repeat=5):
    labels = tuple(label for label, _ in itertools.groupby(path) if label != 2)
    probs[labels] += np.exp(frame_TxC[range(5), path].sum())
  scores = {y: np.log(p) + 0.5 * log_prob((*y, EOS)) for y, p in probs.items()}
  (token_T,), (score,) = search(trained()[1], frame_TxC[None], beam=64)
  assert tuple(token_T[token_T >= 0].tolist()) == max(scores, key=scores.get)
  assert_allclose(score, max(scores.values()), atol=1e-4)


@pytest.mark.parametrize(
  ("shape", "options", "message"),
  [
    ((3, 6), {}, "rows x frames x labels"),
    ((1, 3, 7), {}, "only 5 tokens"),
    ((1, 3, 6), {"blank": 0}, "only 5 tokens"),
    ((1, 3, 6), {"blank": 6}, "blank is 6"),
    ((1, 3, 6), {"beam": 0}, "beam is 0"),
    ((1, 3, 6), {"lengths_B": [1, 2]}, "one for each row"),
    ((1, 3, 6), {"lengths_B": [4]}, "0 to 3"),
  ],
)
def test_mistakes_are_named(shape, options, message):
  with pytest.raises(snmjax.Error, match=message):
    functional.ctc_beam_search(trained()[1], np.zeros(shape), **options)
