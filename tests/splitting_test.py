"""Held-out text is new to the counts, however the training text repeats itself."""

import collections
import random

import numpy as np
import pytest

import snmjax
from snmjax.models.gated.building import guard
from snmjax.runtime.run import IN_MEMORY
from snmjax.text import overlap, sources, splitting
from snmjax.text.events import Text
from tests import helpers

WORDS = [f"w{number}" for number in range(5000)]


def sentences(count, seed):
  """Each word depends on the one before, and no run of five is likely to recur."""
  rng, lines = random.Random(seed), []
  for _ in range(count):
    line = [rng.randrange(300)]
    for _ in range(rng.randrange(8, 20)):
      near = line[-1] * 7 + rng.randrange(9)
      line.append(near % 300 if rng.random() < 0.4 else int(5000 ** rng.random()) - 1)
    lines.append(" ".join(WORDS[word] for word in line))
  return lines


def shuffled(lines):
  return random.Random(0).sample(lines, len(lines))


def changed(line, number):
  words = line.split()
  words[number % len(words)] = f"x{number}"
  return " ".join(words)


def logs(count, seed):
  rng = random.Random(seed)
  return [f"{rng.choice(LINES[:20])} {rng.randrange(10**6)}" for _ in range(count)]


LINES, NEW = sentences(600, 0), sentences(300, 1)
REPEATED = {
  "shuffled lines": shuffled(LINES * 5),
  "whole documents": LINES * 3,
  "runs of a line": [line for line in LINES for _ in range(5)],
  "numbered lines": [f"{at} {line}" for at, line in enumerate(shuffled(LINES * 5))],
  "a word changed": [changed(line, at) for at, line in enumerate(shuffled(LINES * 5))],
  "one long line": [" ".join(shuffled(LINES * 3))],
  "characters": [" ".join(line.replace(" ", "_")) for line in shuffled(LINES * 3)],
}


def runs(text, length):
  word_T = text.word_T.tolist()
  found = zip(*(word_T[at:] for at in range(length)), strict=False)
  return [run for run in found if 0 not in run]


def seen_share(split, length=6):
  """That of the held-out runs which the counts, or the held-out text before, have."""
  held = runs(split.heldout, length)
  return 1 - len(set(held) - set(runs(split.text, length))) / len(held)


@pytest.mark.parametrize("kind", REPEATED)
def test_what_is_set_aside_is_new(kind):
  whole = helpers.corpus_of(REPEATED[kind])
  split = whole.with_heldout(IN_MEMORY, 10**6, block_events=1000)
  assert seen_share(split, 40 if kind == "characters" else 6) < 0.12
  assert len(split.text) > 0.7 * len(whole.text)
  assert len(split.heldout) > 0.012 * len(whole.text)
  assert split.sources == [range(len(split.text))]


def test_clean_text_is_cut_as_it_is():
  whole = helpers.corpus_of(LINES + LINES[:15])
  split = whole.with_heldout(IN_MEMORY, 10**6)
  assert len(split.text) + len(split.heldout) == len(whole.text)


@pytest.mark.parametrize("lines", [logs(3000, 0), shuffled(LINES[:60] * 60)])
def test_of_formulas_some_are_made_new_and_most_stay(lines):
  split = helpers.corpus_of(lines).with_heldout(IN_MEMORY, 10**6)
  counted = collections.Counter(runs(split.text, 6))
  is_common = [counted[run] > 20 for run in runs(split.heldout, 6)]
  assert 0.55 < np.mean(is_common) < 0.85


def test_no_event_sees_across_what_was_removed():
  text = Text.from_words([2, 3, 0, 4, 5, 6, 7, 0, 8, 0, 9, 0])
  is_kept_T = np.array([1, 1, 1, 1, 0, 1, 1, 1, 0, 0, 1, 1], bool)
  assert splitting._selected(text, is_kept_T).reach_T.tolist() == [
    *(1, 2, 3, 1, 0, 1, 2, 1, 2)
  ]


def test_each_file_keeps_its_own_events(monkeypatch):
  monkeypatch.setattr(overlap, "CHUNK", 3000)
  lines = shuffled(LINES * 4)
  whole = helpers.corpus_of([*lines, *(line.upper() for line in lines)])
  half, words = len(whole.text) // 2, np.array(whole.vocabulary.words)
  text, files, _ = splitting.set_aside(
    IN_MEMORY, whole.text, [range(half), range(half, 2 * half)], 5000, 0.1, 500, 0.5
  )
  initials = [{w[0] for w in words[text.part(span).word_T]} for span in files]
  assert initials == [{"w", "<"}, {"W", "<"}] and len(text) < 2 * half - 5000


@pytest.mark.parametrize(
  ("heldout", "kept", "warning"),
  [
    (NEW, 1, None),
    (NEW + LINES[:10], 1, None),
    (NEW + LINES[:300], 0.52, "is in the training text too"),
    (NEW + [changed(line, 0) for line in LINES[:300]], 0.52, "Only the rest is used"),
    (NEW + NEW[:1] * 300, 0.47, "repeats its own lines"),
    (NEW[:20] + LINES[100:180], 0, "It is ignored"),
    (["lights on"] * 9, 1, "Next to nothing in valid is new"),
  ],
)
def test_given_heldout_text_loses_its_copies(heldout, kept, warning, caplog):
  given = helpers.corpus_of(LINES + ["lights on"] * 50, heldout)
  new = splitting.new_part(IN_MEMORY, given.heldout, given.text, "valid")
  assert len(new or ()) / len(given.heldout) == pytest.approx(
    kept, abs=0.1 * (kept % 1)
  )
  assert warning in caplog.text if warning else not caplog.text


def perplexity(lines, config, heldout=None, **overrides):
  return snmjax.train(lines, heldout, config, overrides).evaluate(NEW).perplexity


def test_the_default_model_survives_repeated_lines(caplog):
  lines = REPEATED["shuffled lines"]
  assert perplexity(lines, "gated", lines[:200]) < perplexity(lines, "kn5")
  assert "It is ignored" in caplog.text and "worse than" not in caplog.text


def test_leave_one_out_gives_way_to_text_that_is_set_aside(caplog):
  small = {"meta.table_size": 10_000}
  got = perplexity(LINES * 3, "snm5_loo", **small)
  assert got == perplexity(
    LINES * 3, "snm5_loo", **small, **{"fit.leave_one_out": False}
  )
  assert "leave-one-out would leave copies in" in caplog.text


def test_a_gate_that_loses_to_kneser_ney_is_reported(caplog):
  snmjax.train(helpers.TRAIN, helpers.VALID, "gated", {"gate.learning_rate": 1e-9})
  assert "worse than Kneser-Ney" in caplog.text


def test_the_guards_kneser_ney_is_the_familys():
  model, fixed = helpers.trained("gated"), {"discount.fixed": (0.75,)}
  text = model.reader.read(sources.Lines(helpers.TEST), IN_MEMORY)
  scorer = model.scorer.unpacked(IN_MEMORY)
  got_N = guard.kneser_ney(scorer, scorer.observe(text, range(len(text)))[0], 0.75)
  plain = snmjax.train(helpers.TRAIN, config="kn5", overrides=fixed)
  np.testing.assert_allclose(
    np.log10(got_N), plain.score_tokens(helpers.TEST), atol=1e-3
  )
