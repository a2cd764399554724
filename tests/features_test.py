"""Patterns and extractors, against a plain Python extractor."""

import collections
import contextlib
import itertools

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

import snmjax
from snmjax.features import extractors, fingerprints
from snmjax.features.pattern import Pattern
from tests import helpers

SKIP_10 = """
// Sample config generating a straight skip-10-gram language model.
ngram_extractor {
  min_n: 0
  max_n: 9
}
skip_ngram_extractor {
  max_context_words: 4
  min_remote_words: 1
  max_remote_words: 1
  min_skip_length: 1
  max_skip_length: 10
  tie_skip_length: true
}
skip_ngram_extractor {
  max_context_words: 5
  min_skip_length: 1
  max_skip_length: 1
  tie_skip_length: false
}
"""
LINES = [*helpers.TRAIN[:25], "", *helpers.TRAIN[25:40], " ".join(helpers.TRAIN[:5])]


def skip_extractor(**fields):
  body = " ".join(f"{key}: {value}" for key, value in fields.items())
  return f"skip_ngram_extractor {{ {body} }}"


def assert_extracts(patterns, features_of_events):
  """Each key fires on just the events that one of the spelled features does."""
  text = helpers.corpus_of(LINES).text
  got, want = collections.defaultdict(list), collections.defaultdict(list)
  for pattern in patterns:
    found = fingerprints.features(pattern, text, np.arange(len(text)))
    for event, key in zip(*found, strict=True):
      got[pattern, key].append(event)
  for event, features in enumerate(features_of_events):
    for feature in features:
      want[feature].append(event)
  assert want
  assert sorted(got.values()) == sorted(want.values())


def contexts():
  return [context for context, _ in helpers.events_of(filter(None, LINES))]


def test_ngrams():
  assert_extracts(
    extractors.parse("ngram_extractor { min_n: 1 max_n: 19 }"),
    [{c[-n:] for n in range(1, min(len(c), 19) + 1)} for c in contexts()],
  )


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(
  ("context", "remote", "adjacent", "skip"),
  [((1, 4), (1, 3), (0, 4), (1, 3)), ((3, 4), (2, 2), (1, 3), (4, 20))],
)
def test_skip_grams(context, remote, adjacent, skip, tied):
  bounds = {
    "context_words": context,
    "remote_words": remote,
    "adjacent_words": adjacent,
    "skip_length": skip,
  }
  fields = {f"min_{name}": least for name, (least, _) in bounds.items()}
  fields |= {f"max_{name}": most for name, (_, most) in bounds.items()}

  def features(words):
    ranges = (range(least, most + 1) for least, most in (remote, skip, adjacent))
    end = len(words)
    return {
      (words[end - a - s - r : end - a - s], "*" if tied else s, words[end - a :])
      for r, s, a in itertools.product(*ranges)
      if context[0] <= r + a <= context[1] and r + s + a <= end
    }

  patterns = extractors.parse(skip_extractor(**fields, tie_skip_length=tied))
  assert_extracts(patterns, map(features, contexts()))


@pytest.mark.parametrize(
  ("remote", "near", "far", "adjacent"), [(1, 1, 1, 0), (2, 1, 3, 1), (1, 0, 2, 0)]
)
def test_skips_across_sentences(remote, near, far, adjacent):
  def features():
    earlier = []
    for line in LINES:
      for context, _ in helpers.events_of([line] if line else []):
        sentences = [*earlier, context][-far - 1 :]
        sentences[0] = sentences[0][1:]  # The window opens after its first <s>.
        yield {
          (words[at : at + remote], context[len(context) - adjacent :])
          for words in sentences[: max(len(sentences) - near, 0)]
          for at in range(len(words) - remote + 1)
        }
      earlier = [*earlier, context] if line else []

  text = skip_extractor(
    skip_sentences=True,
    tie_skip_length=True,
    min_remote_words=remote,
    max_remote_words=remote,
    min_adjacent_words=adjacent,
    max_adjacent_words=adjacent,
    min_skip_length=near,
    max_skip_length=far,
  )
  assert_extracts(extractors.parse(text), features())


def test_padding_reads_the_sentence_mark():
  padded = [("<s>",) * 3 + context for context in contexts()]
  assert_extracts([Pattern.parse("pad,1,3")], [{(c[-3], c[-1])} for c in padded])


def test_the_papers_config_is_snm10_skip():
  patterns = extractors.parse(SKIP_10)
  assert len(patterns) == 10 + 4 + 15
  assert patterns[:10] == [Pattern.ngram(order) for order in range(1, 11)]
  named = extractors.read(snmjax.get_config("snm10_skip").extractors)
  assert patterns[10:] == named


def test_a_model_keeps_the_text_of_its_extractor_file(tmp_path):
  (tmp_path / "skips").write_bytes(SKIP_10.replace("\n", "\r\n").encode("utf-16"))
  settings = {"extractors": tmp_path / "skips", "meta.set": "none"}
  model = snmjax.train(["a b"], config="snm5", overrides=settings)
  assert model.config["extractors"] == SKIP_10
  (tmp_path / "skips").write_text("// Nothing yet.\n")
  with pytest.raises(snmjax.Error, match="skips holds no extractor"):
    snmjax.train(["a b"], config="snm5", overrides=settings)


@pytest.mark.parametrize(
  ("text", "message"),
  [
    ("gram_extractor { }", "Did you mean ngram_extractor"),
    ("ngram_extractor {\n maxn: 3 }", "line 2: .*Did you mean max_n"),
    ("ngram_extractor { max_n: 3", "Close it"),
    ("ngram_extractor { max_n: -1 }", "whole number"),
    ("ngram_extractor { max_n: 2.5 }", "has no '.'"),
    ("ngram_extractor { max_n: 2 max_n: 3 }", "set twice"),
    ("ngram_extractor { min_n: 3 max_n: 2 }", "no feature meets"),
    ("ngram_extractor { max_n: 64 }", "from 0 to 63"),
    ("ngram_extractor { max_n: 1 line_tag: maybe }", "true or false"),
    (skip_extractor(max_skip_length=2), "set max_context_words"),
    (skip_extractor(max_context_words=2), "set max_skip_length"),
    (skip_extractor(max_context_words=60, max_skip_length=60), "limit of 2000"),
  ],
)
def test_bad_extractors_are_refused(text, message):
  with pytest.raises(snmjax.Error, match=message):
    extractors.parse(text)


@hypothesis.settings(derandomize=True, deadline=None)
@hypothesis.given(
  st.integers(0, len(SKIP_10)),
  st.integers(0, 20),
  st.text(max_size=4) | st.integers(0, 300).map(str),
)
def test_damaged_extractors_are_read_or_refused(at, length, junk):
  try:
    patterns = extractors.parse(SKIP_10[:at] + junk + SKIP_10[at + length :])
  except snmjax.Error as error:
    assert str(error).startswith("config.extractors, line ")
  else:
    assert [Pattern.parse(str(pattern)) for pattern in patterns] == patterns


@pytest.mark.parametrize(
  "spec", ["", "1,3", "1,[3..9]x2", "[s0..3]", "1,2@200>800", "tag,pad,1"]
)
def test_patterns_print_as_they_are_written(spec):
  assert str(Pattern.parse(spec)) == spec


@pytest.mark.parametrize("spec", ["0", "1,1", "256", "[0..2]", "[3..2]", "1>", "a"])
def test_bad_patterns_are_refused(spec):
  with pytest.raises(snmjax.Error, match="attern"):
    Pattern.parse(spec)


@hypothesis.settings(derandomize=True, deadline=None)
@hypothesis.given(st.text("0123,[].x@>s", max_size=10))
@hypothesis.example("1,0")
@hypothesis.example("[0..2]")
def test_no_pattern_reads_its_target(spec):
  with contextlib.suppress(snmjax.Error):
    pattern = Pattern.parse(spec)
    assert 0 not in pattern.back
    assert not pattern.slide or pattern.slide.sentences or pattern.slide.near > 0
