"""Whole texts, states and single calls agree, for every family."""

import dataclasses
import itertools
import json
import logging

import numpy as np
import pytest

import snmjax
from snmjax import kenlm, testing
from snmjax.cli import main
from snmjax.counts.search import TILE
from snmjax.models.gated.channels.expert import Scene
from snmjax.query.state import Context
from snmjax.runtime.run import IN_MEMORY
from tests import helpers

COMPILED = ["kn5", "katz5", "snm5", "gated", "gated_fast"]
OTHERS = ["class3", "glm5", "maxent5", "plre3", "snm5_skip", "gated_large"]
SPAM = " ".join(["w9 w17 w5 w23 w11"] * 30)


def state_after(model, words):
  state = kenlm.State()
  model.BeginSentenceWrite(state)
  for word in words:
    model.BaseScore(state, word, state)
  return state


@pytest.mark.parametrize("name", [*COMPILED, *OTHERS])
def test_word_by_word_equals_the_whole_text(name):
  model = helpers.trained(name)
  words = " ".join(helpers.TEST[:5]).split()
  want_N = model.score_tokens([" ".join(words)])
  word_N = model.reader.vocabulary.ids([*words, "</s>"]).clip(0).astype(np.int32)
  now, got_N = Context.start(), []
  for word in word_N:
    prob = model.scorer.next_probs(now)[word]
    log_1, now = model.scorer.advance(now, np.array([word]))
    assert np.log(prob) == pytest.approx(log_1[0], abs=1e-4)
    got_N.append(log_1[0] / np.log(10))
  np.testing.assert_allclose(got_N, want_N, atol=1e-4)
  calls, state = kenlm.Model(model), state_after(kenlm.Model(model), [])
  got_N = [calls.BaseScore(state, word, state) for word in [*words, "</s>"]]
  np.testing.assert_allclose(got_N, want_N, atol=1e-4)


@pytest.mark.parametrize("name", COMPILED)
def test_tiles_and_batches_leave_no_seam(name):
  model, line = helpers.trained(name), " ".join(helpers.TRAIN[:150])
  assert model.scorer.is_compiled and len(line.split()) > 2 * TILE
  text = model.reader.context(line, None)
  want_N = model.scorer.log_probs(text)
  spans = [range(at, min(at + 7, len(text))) for at in range(0, len(text), 7)]
  got_N = np.concatenate([model.scorer.log_probs(text, span) for span in spans])
  np.testing.assert_allclose(got_N, want_N, atol=1e-5)
  assert kenlm.Model(model).score(line) == pytest.approx(want_N.sum() / np.log(10))


@pytest.mark.parametrize("name", ["gated", "gated_fast"])
def test_compiled_steps_equal_the_gate_that_was_trained(name):
  model = helpers.trained(name)
  scorer, text = model.scorer, helpers.corpus_of(helpers.TRAIN).text
  want_N = scorer._score(Scene(text, range(len(text)), scorer.classes))
  np.testing.assert_allclose(scorer.log_probs(text), want_N, atol=2e-5)


def test_a_state_keeps_the_words_that_hashed_tables_read():
  model = helpers.trained("gated_fast")
  plain = dataclasses.replace(model, scorer=model.scorer.unpacked(IN_MEMORY))
  calls, words = kenlm.Model(plain), " ".join(helpers.TRAIN[:10]).split()
  state = state_after(calls, [])
  got_N = [calls.BaseScore(state, word, state) for word in [*words, "</s>"]]
  np.testing.assert_allclose(got_N, model.score_tokens([" ".join(words)]), atol=1e-4)


def test_tables_may_repeat_come_in_any_order_and_have_only_u():
  settings = {"order": 2, "tables": "(1,2,3): u c; (1,2): u; (): u; (2): u"}
  model = snmjax.train(helpers.TRAIN, helpers.VALID, "gated_fast", settings)
  text = model.reader.context(" ".join(helpers.TRAIN[:40]))
  for scorer in model.scorer, snmjax.prune(model, keep=0.05).scorer:
    want_N = scorer._score(Scene(text, range(len(text)), scorer.classes))
    np.testing.assert_allclose(scorer.log_probs(text), want_N, atol=2e-5)


@pytest.mark.parametrize("name", ["kn5", "snm5"])
def test_a_single_call_reads_a_lines_tag(name):
  lines = [f"t{at % 2}\t{line}" for at, line in enumerate(helpers.TRAIN)]
  model = snmjax.train(lines[50:], lines[:50], name, {"text.line_tags": True})
  asked = [*lines[:2], helpers.TEST[0]]
  np.testing.assert_allclose(kenlm.Model(model).score_batch(asked), model.score(asked))


@pytest.mark.parametrize("name", ["kn5", "snm5", "gated_fast", "class3", "plre3"])
def test_equal_states_have_equal_futures_and_many_are_equal(name):
  model, by_state = kenlm.Model(helpers.trained(name)), {}
  prefixes = list(itertools.product(["w0", "w7", "w21", "unheard"], repeat=4))
  for prefix in prefixes:
    by_state.setdefault(state_after(model, prefix), []).append(" ".join(prefix))
  assert len(by_state) <= len(prefixes) / 4
  for texts in by_state.values():
    futures = [model.model.score_tokens([f"{t} w1 w0 w0 w3"])[4:] for t in texts[:4]]
    np.testing.assert_allclose(futures, [futures[0]] * len(futures), atol=1e-5)


@pytest.mark.parametrize("name", [*COMPILED, *OTHERS])
def test_a_state_stops_growing(name):
  scorer, now = helpers.trained(name).scorer, Context.start()
  for _ in range(3):
    now = scorer.after(now, np.arange(200, dtype=np.int32) % 30 + 2)
  assert len(now.text) <= 256


def test_a_model_that_is_not_compiled_says_so_once(caplog):
  with caplog.at_level(logging.WARNING):
    state_after(kenlm.Model(helpers.trained("kn5")), ["w1", "w2"])
    assert not caplog.text
    state_after(kenlm.Model(helpers.trained("glm5")), ["w1", "w2"])
  assert caplog.text.count("not compiled") == 1


@pytest.mark.parametrize("name", ["gated", "gated_cache"])
def test_a_static_model_gains_nothing_from_repeats(name):
  model = helpers.trained(name)
  static = model.static()
  assert model.scorer.remembers and not static.scorer.remembers
  assert static.static().scorer is static.scorer
  testing.assert_sound(static)
  assert model.score(SPAM)[0] > static.score(SPAM)[0] + 20
  if name == "gated":
    log10_N = static.score_tokens([SPAM])
    np.testing.assert_allclose(log10_N[5:10], log10_N[140:145], atol=1e-6)


def test_a_static_model_is_as_good_as_one_trained_without_memory():
  rows = snmjax.get_config("gated").tables.splitlines()
  tables = "\n".join(row for row in rows if ": line" not in row)
  plain = snmjax.train(helpers.TRAIN, helpers.VALID, "gated", {"tables": tables})
  got = helpers.trained("gated").static().evaluate(helpers.TEST).perplexity
  assert got == pytest.approx(plain.evaluate(helpers.TEST).perplexity, rel=0.04)


def test_a_mixture_is_made_static_member_by_member():
  mixed = snmjax.mix([helpers.trained("gated"), helpers.trained("kn5")], helpers.VALID)
  assert mixed.scorer.remembers and not mixed.static().scorer.remembers
  testing.assert_sound(mixed.static())


def test_noadapt_and_the_filters_warning(tmp_path, capsys):
  model = helpers.trained("gated")
  model.save(path := tmp_path / "m.snm")
  (text := tmp_path / "a.jsonl").write_text(json.dumps({"text": SPAM}) + "\n")
  given = [f"--model={path}", f"--text={text}", "--field=text"]
  for flags, want in ([], model), (["--noadapt"], model.static()):
    perplexity = pytest.approx(want.evaluate([SPAM]).perplexity, rel=1e-5)
    assert main.main(["score", *given, "--max_perplexity=1e9", *flags]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["perplexity"] == perplexity
    assert ("--noadapt" in err) == (not flags)
    assert main.main(["eval", *given, "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["perplexity"] == perplexity


def test_rescoring_can_be_static(tmp_path):
  model = helpers.trained("gated")
  # The other hypothesis has a score that puts it between the spam's two.
  spam = (model.score(SPAM) + model.static().score(SPAM))[0] / 2
  score = (spam - model.score("w0")[0]) * np.log(10)
  (nbest := tmp_path / "nbest").write_text(f"1\t0\t{SPAM}\n1\t{score}\tw0\n")
  assert snmjax.rescore(model, nbest).best["1"] == SPAM
  assert snmjax.rescore(model, nbest, adapt=False).best["1"] == "w0"
