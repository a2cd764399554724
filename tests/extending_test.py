"""Families and kinds of channel from outside the package."""

import collections
import dataclasses
import importlib.metadata
import subprocess
import sys

import jax
import numpy as np
import pytest
import witten_bell

import snmjax
from snmjax import extending as ex
from snmjax import testing
from snmjax.functional import parts
from snmjax.models import registry
from tests import helpers, jax_helpers


@pytest.fixture(autouse=True)
def own_registry():
  with helpers.own_registry():
    yield


@dataclasses.dataclass(frozen=True)
class Repeat(ex.Expert):
  """Predicts the word that stands `back` places earlier."""

  back: int
  name = "repeat"
  inputs = 0

  @property
  def context_words(self):
    return self.back + 1

  def observe(self, scene, out):
    earlier_N = scene.text.word_T[np.maximum(scene.event_N - self.back, 0)]
    out.live_KxN[0] = scene.text.reach_T[scene.event_N] > self.back
    out.prob_KxN[0] = earlier_N == scene.word_N
    return earlier_N

  def spread(self, notes, weight_KxN, total_V):
    total_V[notes[0]] += weight_KxN[0, 0]


REPEAT = snmjax.ChannelKind(
  "repeat", {"expert": Repeat}, lambda run, entry, given: Repeat(entry.pattern.back[0])
)


def renamed(name, scorer=witten_bell.WittenBell):
  """Registers Witten-Bell again, as a notebook would."""
  kind = dataclasses.make_dataclass("Mine", [], bases=(scorer,), frozen=True)
  family = snmjax.Family(
    name,
    {"model": kind},
    lambda: ex.shared_keys(name, order=2),
    lambda *given: kind(**vars(witten_bell.fit(*given))),
  )
  return snmjax.register(family)


def test_the_example_comes_in_by_its_entry_point(tmp_path):
  assert "witten_bell" in importlib.metadata.entry_points(group=registry.FAMILIES).names
  (text := tmp_path / "text").write_text("\n".join(helpers.TRAIN))
  model = tmp_path / "model.snm"
  flags = f"--train={text}", "--config=witten_bell", f"--out={model}"
  subprocess.run([sys.executable, "-m", "snmjax", "train", *flags], check=True)
  testing.assert_sound(snmjax.load(model))


@pytest.mark.parametrize("check", testing.CHECKS)
def test_the_example_keeps_every_promise(check):
  check("witten_bell")


def test_the_example_follows_its_equation():
  model, after = testing.trained("witten_bell"), collections.defaultdict(list)
  for context, word in helpers.events_of(helpers.TRAIN):
    for words in range(min(len(context), 2) + 1):
      after[context[len(context) - words :]].append(word)

  def prob(context, word):
    shorter = prob(context[1:], word) if context else 1 / len(model.vocabulary)
    seen, types = after[context], len(set(after[context]))
    return (
      (seen.count(word) + types * shorter) / (len(seen) + types) if seen else shorter
    )

  want = [prob(context[-2:], word) for context, word in helpers.events_of(helpers.TEST)]
  np.testing.assert_allclose(10 ** model.score_tokens(helpers.TEST), want)


def test_a_file_names_the_family_that_is_missing(tmp_path):
  renamed("mine")
  renamed("mine")  # A cell may be run twice.
  snmjax.train(helpers.TRAIN, config="mine").save(path := tmp_path / "model.snm")
  testing.assert_sound(snmjax.load(path))
  assert b"witten_bell" not in path.read_bytes()
  del registry._registered["mine"]
  with pytest.raises(
    snmjax.Error, match=r"model\.snm: .* 'mine', which is not installed"
  ):
    snmjax.load(path)


def test_the_checks_catch_a_model_that_sees_its_target():
  class Peeking(witten_bell.WittenBell):
    def score_batch(self, text, span):
      return super().score_batch(text, span) / 2

  renamed("peeking", Peeking)
  with pytest.raises(AssertionError):
    testing.sums_to_one_and_learns("peeking")


def test_a_kind_of_channel_is_trained_saved_and_used(tmp_path):
  snmjax.register(REPEAT)
  config = snmjax.get_config("gated")
  config.order, config.tables = 1, "(2): repeat"
  testing.sums_to_one_and_learns(config)
  testing.survives_saving(config)
  echoes = [" ".join(line.split()[:2] * 6) for line in helpers.markov_lines(900)]
  perplexities = [
    snmjax.train(echoes[:500], echoes[500:800], config, {"tables": tables})
    .evaluate(echoes[800:])
    .perplexity
    for tables in ("(2): repeat", "")
  ]
  assert perplexities[0] < perplexities[1] / 2


@pytest.mark.parametrize(
  ("extension", "message"),
  [
    (snmjax.Family("gated", {}), "is taken"),
    (snmjax.Family("a/b", {}), "letters"),
    (snmjax.Family("plain", {"model": int}), "dataclass"),
    ("kn5", "Give a Family"),
  ],
)
def test_what_cannot_be_registered_is_refused(extension, message):
  with pytest.raises(snmjax.Error, match=message):
    snmjax.register(extension)


def test_a_broken_package_is_named():
  registry.offer(registry.FAMILIES, "broken", "no_such_module:FAMILY")
  with pytest.raises(snmjax.Error, match=r"no_such_module.*reinstall"):
    snmjax.get_config("broken")


@parts.pytree
class PureWittenBell(parts.Definition):
  tables: parts.Tables
  count_L: jax.Array
  total_R: jax.Array
  types_R: jax.Array

  def log_probs(self, events):  # N events at Q targets: their own words, or every word.
    prob_NxQ = 1 / events.size
    for row_N, link_NxQ in zip(*self.tables.match(events), strict=True):
      types_Nx1 = parts.take(self.types_R, row_N, absent=1)[:, None]
      total_Nx1 = parts.take(self.total_R, row_N)[:, None] + types_Nx1
      prob_NxQ = (parts.take(self.count_L, link_NxQ) + types_Nx1 * prob_NxQ) / total_Nx1
    return jax.numpy.log(prob_NxQ)


def define(run, scorer):
  types = [table.row_lengths() for table in scorer.tables]
  values = map(parts.joined, (scorer.counts, scorer.totals, types))
  return PureWittenBell(parts.Tables.of_ngrams(scorer.tables), *values)


def test_a_family_joins_jax():
  with pytest.raises(snmjax.Error, match="witten_bell family has no definition in JAX"):
    testing.trained("witten_bell").to_jax()
  snmjax.register(dataclasses.replace(renamed("pure"), definition=define))
  jax_helpers.assert_agrees(
    snmjax.train(testing.TRAIN, None, "pure"), testing.SENTENCES
  )


@parts.pytree
class PureRepeat(parts.Channels):
  backs: tuple = parts.static()

  def observe(self, queries):
    events = queries.events
    earlier_PxN = jax.numpy.stack(events.back(self.backs))
    word_NxQ = events.at_targets(jax.numpy.arange(events.size))
    live_PxN = events.reach_N > np.array(self.backs)[:, None]
    return parts.PureEvidence(
      [earlier_PxN[..., None] == word_NxQ], [live_PxN[..., None]], []
    )


def test_a_kind_of_channel_joins_jax():
  def make(run, entry, materials):
    return Repeat(entry.pattern.back[0])

  kind = snmjax.register(snmjax.ChannelKind("repeat", {"expert": Repeat}, make))
  settings = {"order": 1, "tables": "(2): repeat; (3): repeat", "gate.epochs": 1}
  model = snmjax.train(testing.TRAIN, testing.VALID, "gated", settings)
  with pytest.raises(snmjax.Error, match="channel repeat has no definition in JAX"):
    model.to_jax()

  def definition(experts):
    return PureRepeat(tuple(expert.back for expert in experts))

  snmjax.register(dataclasses.replace(kind, definition=definition))
  jax_helpers.assert_agrees(model, testing.SENTENCES)
