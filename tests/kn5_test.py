"""Interpolated modified Kneser-Ney, against its equations and KenLM's figures."""

import collections

import numpy as np
import pytest

import snmjax
from snmjax.text import datasets
from tests import helpers


def dense_kneser_ney(lines, order, vocabulary):
  """Returns a function from a context to P(w | context), after Chen and Goodman."""
  sightings = collections.defaultdict(list)
  for context, word in helpers.events_of(lines):
    for length in range(min(order - 1, len(context)) + 1):
      cut = len(context) - length
      sightings[context[cut:], word].append(context[cut - 1] if cut else None)
  rows = collections.defaultdict(lambda: np.zeros(len(vocabulary), int))
  for (context, word), lefts in sightings.items():
    is_raw = len(context) == order - 1 or context[:1] == ("<s>",)
    rows[context][vocabulary.index(word)] = len(lefts if is_raw else set(lefts))

  def discounts(length):
    count_L = np.concatenate([row for h, row in rows.items() if len(h) == length])
    n = np.bincount(count_L, minlength=5)
    if n[1:4].all():
      y = n[1] / (n[1] + 2 * n[2])
      found = [k - (k + 1) * y * n[k + 1] / n[k] for k in (1, 2, 3)]
      if min(found) > 0:
        return np.array([0, *found])
    return np.array([0, 0.5, 1, 1.5])

  by_length = [discounts(length) for length in range(order)]

  def probs(context):
    prob_V = np.full(len(vocabulary), 1 / len(vocabulary))
    for length in range(min(order - 1, len(context)) + 1):
      if (count_V := rows.get(context[len(context) - length :])) is not None:
        taken_V = by_length[length][np.minimum(count_V, 3)]
        prob_V = (count_V - taken_V + taken_V.sum() * prob_V) / count_V.sum()
    return prob_V

  return probs


@pytest.mark.parametrize("order", [1, 2, 3, 5, 12])
@pytest.mark.parametrize("lines", [helpers.TRAIN, helpers.TRAIN[:20] * 5])
def test_matches_the_equations(order, lines):
  model = snmjax.train(lines, config="kn5", overrides={"order": order})
  probs = dense_kneser_ney(lines, order, model.vocabulary)
  for context, _ in helpers.events_of([*lines[:4], *helpers.TEST[:4]]):
    got_V = model.next_probs(" ".join(context[1:]))
    np.testing.assert_allclose(got_V, probs(context), rtol=1e-5)


@pytest.fixture(scope="module")
def ptb(tmp_path_factory):
  return datasets.write("ptb", tmp_path_factory.mktemp("ptb"))


@pytest.mark.parametrize(
  ("order", "kenlm"), [(2, 185.705), (3, 148.281), (4, 142.716), (5, 141.186)]
)
def test_equals_kenlm_on_the_penn_treebank(ptb, order, kenlm):
  model = snmjax.train(ptb["train"], config="kn5", overrides={"order": order})
  evaluation = model.evaluate(ptb["test"])
  assert (len(model.vocabulary), evaluation.events) == (10_000, 82_430)
  assert evaluation.perplexity == pytest.approx(kenlm, abs=0.005)
