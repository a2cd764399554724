"""snmjax.functional. perplexity_test.py holds each named config equal to the host."""

import dataclasses
import functools
import json
import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import snmjax
from snmjax import functional
from snmjax.cli import main
from snmjax.device import fingerprints, perfect, pytrees
from snmjax.functional.backend import OnDevices
from snmjax.host import hashing
from snmjax.runtime import devices
from snmjax.text import sources
from tests import helpers, scorers
from tests.helpers import TEST, TRAIN, VALID
from tests.jax_helpers import assert_agrees, both_ways, host_scores, quick_jit

LINES = [TRAIN[0], *TEST[:4], "w1 unheard w0 w0 w0 unheard w0 w0", ""]
LONG = " ".join(TEST + TRAIN[:10])  # Past a line cache's window and a sentence's reach.
TAGGED = [f"{'ab'[len(line) % 2]}\t{line}" for line in TRAIN]
SMALL_GATED = {"order": 2, "gate.epochs": 1, "gate.hidden": (8,)}


@functools.cache
def kn5():
  model = helpers.trained("kn5")
  return model, model.to_jax(), model.encode(LINES[:4], 16)


@functools.cache
def small(config, **overrides):
  return snmjax.train(TRAIN, VALID, config, {"order": 2} | overrides)


def gated(tables, lines=TRAIN, **overrides):
  return snmjax.train(
    lines, None, "gated", SMALL_GATED | {"tables": tables} | overrides
  )


def test_fingerprints_equal_the_hosts():
  edges = [0, 1, 2**16 - 1, 2**31, 2**32 - 2, 2**32 - 1]
  value_2xN = np.random.default_rng(0).integers(2**32, size=(2, 999), dtype=np.uint32)
  value_2xN[:, :36] = np.reshape(np.meshgrid(edges, edges), (2, -1))

  def keys(first_N, second_N):
    state = fingerprints.extend(fingerprints.Wide.of(2**64 - 2), first_N)
    return (key := fingerprints.finish(state)), fingerprints.given(key, second_N)

  first_N = hashing.fingerprint(value_2xN[0], seed=2**64 - 2)
  expected = first_N, hashing.fingerprint(first_N, value_2xN[1])
  for (high, low), key_N in zip(quick_jit(keys)(*value_2xN), expected, strict=True):
    assert_array_equal(np.asarray(high, np.uint64) << 32 | np.asarray(low), key_N)


def test_a_perfect_hash_numbers_every_key_of_every_set():
  sizes = [1, 0, 50_000, 3]
  key_2xN = np.random.default_rng(0).integers(2**32, size=(2, 50_004), dtype=np.uint32)
  set_N = np.repeat(np.arange(4), sizes)
  number_Nx1 = np.arange(50_004, dtype=np.int32)[:, None]
  table = perfect.PerfectHash.of(
    sizes, 1, lambda p: [x[set_N == p] for x in (*key_2xN, number_Nx1)]
  )
  find = quick_jit(lambda table, *given: table.find(*given, True))
  assert_array_equal(find(table, set_N, *key_2xN), number_Nx1.T)
  with pytest.raises(snmjax.Error, match="repeats a key"):
    perfect.PerfectHash.of(
      [2], 1, lambda _: [*np.ones((2, 2), np.uint32), number_Nx1[:2]]
    )


def arpa(folder):
  snmjax.write_arpa(snmjax.prune(helpers.trained("kn5"), keep=0.5), folder / "a.arpa")
  return snmjax.load(folder / "a.arpa")


VARIANTS = {
  "arpa": arpa,
  "unigrams": lambda _: snmjax.train(["a"], None, "kn5", {"order": 1}),
  "empty tables": lambda _: snmjax.train(["a"], None, "kn5"),
  "quantised": lambda _: snmjax.prune(small("snm5"), keep=0.6, quantize_bits=4),
  "raw stupid": lambda _: small("stupid5", order=3, **{"stupid.normalize": False}),
  "raw maxent": lambda _: small("maxent5_class", **{"fit.epochs": 1}).unnormalized(),
  "pruned gated": lambda _: snmjax.prune(
    gated("(1,[2..4]): u; (): cache 30", order=1), keep=0.4
  ).static(),
  "token ids": lambda _: snmjax.train(
    snmjax.TokenIds([[0, 1, 3, 0], [3, 1]], 5, 2), None, "kn5", {"order": 2}
  ),
  "mixture": lambda _: snmjax.mix(
    [small("kn5"), small("class3", classes=8, **{"text.max_vocab": 20})], VALID
  ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_agree_with_the_host(name, tmp_path):
  lines = ["0 1 3 4", "3 0", ""] if name == "token ids" else [*LINES, "a a"]
  assert_agrees(VARIANTS[name](tmp_path), lines)


def test_tags_and_sources_agree_with_the_host():
  files = [sources.Lines(part) for part in (TAGGED[:200], TAGGED[200:])]
  settings = {"order": 2, "text.line_tags": True, "tag_sources": True}
  model = snmjax.train(files, None, "snm5", settings)
  lines = [f"{tag}w1 w0 w2" for tag in ("a\t", "b\t", "unseen\t", "")]
  assert len(set(model.encode_tags(lines))) == 4
  assert_agrees(model, lines)


def test_line_caches_agree_on_a_long_line():
  tables = "(1): line 2 100; (1@4)>4: line 2 100; (1)|class: line 5"
  assert_agrees(gated(tables, order=1), [LONG, LINES[-2]])


def test_a_long_chain_of_leftovers_does_not_underflow():
  settings = {"order": 14, "smoothing": "absolute", "discount.fixed": 0.01}
  model = snmjax.train(["a " * 3000, "b"], None, "kn5", settings)
  line = "a " * 14 + "b"
  assert host_scores(model, [line]).min() < -110
  assert_agrees(model, [line])


def test_rows_may_be_packed_or_padded_anywhere():
  model, lm, _ = kn5()
  tokens_BxT, expected_N = model.encode(LINES, 30, pack=True), host_scores(model, LINES)
  assert len(tokens_BxT) < 4 and tokens_BxT.dtype == np.int32
  spread_BxT = np.insert(tokens_BxT, [0, 0, 2, 9], -1, axis=1)
  whole_BxT, log_BxTxV = jax.device_get(quick_jit(both_ways)(lm, spread_BxT))
  is_token = spread_BxT >= 0
  assert_allclose(whole_BxT[is_token], expected_N, atol=1e-4)
  assert_allclose(
    log_BxTxV[*is_token.nonzero(), spread_BxT[is_token]], expected_N, atol=1e-4
  )


def test_encode():
  model, index = kn5()[0], kn5()[0].vocabulary.index
  expected = [[index("w3"), index("<unk>"), 0], [0, -1, -1]]
  assert_array_equal(model.encode(["w3 unheard", ""]), expected)
  assert_array_equal(model.encode("w3 unheard"), expected[:1])
  assert model.encode([]).shape == (0, 0)
  assert functional.log_probs(kn5()[1], model.encode([])).shape == (0, 0)
  with pytest.raises(snmjax.Error, match=r"Line 2 .* has 3 tokens"):
    model.encode(["w0", "w0 w0"], 2)


def test_vmap_equals_the_batch():
  _, lm, tokens_BxT = kn5()

  def three_ways(lm, tokens_BxT):
    state = functional.init_state(lm, 4)

    def step(state, token):
      return functional.next_log_probs(lm, functional.advance(lm, state, token))

    rows = jax.vmap(functional.log_probs, (None, 0))(lm, tokens_BxT)
    return rows, jax.vmap(step)(state, tokens_BxT[:, 0])

  whole_BxT, log_BxV = quick_jit(three_ways)(lm, tokens_BxT)
  assert_allclose(
    whole_BxT[tokens_BxT >= 0], host_scores(kn5()[0], LINES[:4]), atol=1e-4
  )
  expected_BxV = [kn5()[0].next_probs(line.split()[0]) for line in LINES[:4]]
  assert_allclose(np.exp(log_BxV), expected_BxV, rtol=1e-4)


def test_an_id_out_of_range():
  _, lm, _ = kn5()
  for wrong in (lm.vocab_size, -2, 2**32 + 3):
    with pytest.raises(snmjax.Error, match=rf"at \[0, 1\] is {wrong}"):
      functional.log_probs(lm, [[3, wrong]])
    with pytest.raises(snmjax.Error, match="this model's run from 0"):
      functional.advance(lm, functional.init_state(lm, 1), np.array([wrong]))
  tokens_BxT = np.array([[3, wrong, 3, 0, 3, -1] for wrong in (lm.vocab_size, -2, 3)])
  whole_BxT, log_BxTxV = quick_jit(both_ways)(lm, tokens_BxT)
  assert_array_equal(np.isnan(whole_BxT), [[0, 1, 1, 1, 0, 0]] * 2 + [[0] * 6])
  assert_array_equal(np.isnan(log_BxTxV[..., 0]), [[0, 0, 1, 1, 0, 0]] * 2 + [[0] * 6])


def test_new_text_compiles_nothing(caplog):
  model, lm, tokens_BxT = kn5()
  total = np.sum(np.asarray(functional.log_probs(lm, tokens_BxT)))
  assert_allclose(total, host_scores(model, LINES[:4]).sum(), rtol=1e-6)
  with jax.log_compiles():
    functional.log_probs(model.to_jax(), model.encode(TEST[10:14], 16))
    assert not caplog.records
    jax.jit(lambda x: x + 1)(1)
  assert "Compiling" in caplog.text


@functools.cache
def every_family():
  one_epoch = {"fit.epochs": 1}
  tables = "(1)>8: u b; ([2..3])|class: u c; (): line 100"
  members = [small("kn5"), small("katz5"), small("class3", classes=8), small("snm5")]
  members += [small("glm5"), small("plre3"), small("maxent5_class", **one_epoch)]
  network = {"network.epochs": 1, "network.hidden": 8, "network.embedding": 8}
  return snmjax.mix([*members, gated(tables, **network)], VALID)


def test_all_lowers_for_accelerators_with_no_table_in_the_program():
  lm, tokens_BxT = every_family().to_jax(), kn5()[2]

  def everything(lm, tokens_BxT, frame_BxTxC):
    found = functional.ctc_beam_search(lm, frame_BxTxC, beam=2)
    return functional.log_probs(lm, tokens_BxT), found

  exported = jax.export.export(jax.jit(everything), platforms=["tpu", "cuda"])(
    lm, tokens_BxT, jnp.zeros((2, 3, 9))
  )
  text = exported.mlir_module()
  assert "callback" not in text
  constants = [line for line in text.splitlines() if "stablehlo.constant" in line]
  assert constants and max(map(len, constants)) < 1000


@pytest.mark.parametrize(
  ("model", "name"),
  [
    (lambda: small("snm5"), "value_L"),
    (lambda: small("maxent5_class", **{"fit.epochs": 1}), "factors.0.weight_L"),
    (lambda: gated(""), "words.gate.hidden.0.0"),
    (lambda: snmjax.mix([small("kn5"), small("katz5")], VALID), "logit_M"),
  ],
)
def test_grad_equals_a_finite_difference(model, name):
  lm, tokens_BxT = (model := model()).to_jax(), model.encode(LINES)

  @jax.value_and_grad
  def loss(values, lm):
    tuned = functional.normalized(functional.with_parameters(lm, values))
    return functional.log_probs(tuned, tokens_BxT).sum()

  start, total = functional.parameters(lm), quick_jit(loss)
  jax.export.export(jax.jit(loss), platforms=["tpu", "cuda"])(start, lm)
  value, slopes = total(start, lm)
  assert_allclose(value, host_scores(model, LINES).sum(), rtol=1e-5)
  assert all(np.isfinite(slope).all() for slope in slopes.values())
  weight, slope = np.asarray(start[name]), np.asarray(slopes[name])
  change = 0.01 * np.sign(slope) * np.minimum(abs(weight), 1)
  up, down = (total(start | {name: weight + s * change}, lm)[0] for s in (1, -1))
  assert up > value > down
  assert_allclose((up - down) / 2, (slope * change).sum(), rtol=0.03)


def test_normalized_sums_to_one_after_a_change():
  lm = small("snm5").to_jax()
  value_L = np.sqrt(functional.parameters(lm)["value_L"])
  changed = functional.with_parameters(lm, {"value_L": value_L})

  @quick_jit
  def mass(lm):
    return jnp.exp(functional.next_log_probs(lm, functional.init_state(lm, 1))).sum()

  assert mass(changed) > 2
  assert_allclose(mass(quick_jit(functional.normalized)(changed)), 1, atol=1e-5)


def refuses_room(monkeypatch):
  monkeypatch.setattr(pytrees, "room", lambda: 1000)
  kn5()[0].to_jax()


@pytest.mark.parametrize(
  ("mistake", "message"),
  [
    (refuses_room, "need at least .* on each device.*snmjax prune"),
    (lambda _: pytrees.require_room(0, 2**31), "32-bit indices"),
    (lambda _: scorers.cache_model().to_jax(), "reads earlier sentences"),
    (lambda _: functional.log_probs(kn5()[0], [[1]]), r"model.to_jax\(\)"),
    (lambda _: functional.log_probs(kn5()[1], [[1.0]]), "must be integers"),
    (lambda _: functional.log_probs(kn5()[1], ["w1"]), "model.encode"),
    (lambda _: functional.log_probs(kn5()[1], [[1], [1, 2]]), "Pad them"),
    (lambda _: functional.with_parameters(kn5()[1], {"share": 1}), "share_L"),
    (lambda _: functional.with_parameters(kn5()[1], {"share_L": 1}), "shape"),
    (
      lambda _: functional.advance(kn5()[1], functional.init_state(kn5()[1], 2), [1]),
      "one for each state",
    ),
    (lambda _: functional.next_log_probs(kn5()[1], [[1]]), "list, is not a state"),
    (lambda _: functional.advance(kn5()[1], [1], [1]), "list, is not a state"),
    (
      lambda _: functional.next_log_probs(
        kn5()[1], functional.init_state(kn5()[1], 1)._replace(word_BxK=np.zeros((1, 9)))
      ),
      "another model's",
    ),
  ],
)
def test_mistakes_are_named(mistake, message, monkeypatch):
  kn5()
  with pytest.raises(snmjax.Error, match=message):
    mistake(monkeypatch)


def test_a_family_with_no_definition_is_refused(monkeypatch):
  monkeypatch.setattr(scorers.Cache, "history", 0)
  with pytest.raises(snmjax.Error, match="has no definition in JAX"):
    scorers.cache_model().to_jax()


def test_the_backend_flag(tmp_path, capsys):
  small("kn5").save(tmp_path / "m.snm")
  (tmp_path / "t.txt").write_text("\n".join([*LINES, *TRAIN, LONG * 5]))
  files = [f"--model={tmp_path / 'm.snm'}", f"--text={tmp_path / 't.txt'}"]

  def printed(*arguments):
    assert main.main([*arguments, *files]) == 0
    return capsys.readouterr().out

  host, on_jax = (printed("score", f"--backend={b}").split() for b in ("host", "jax"))
  assert_allclose(np.float64(on_jax), np.float64(host), rtol=1e-6)
  host, on_jax = (
    json.loads(printed("eval", "--json", "--details", f"--backend={backend}"))
    for backend in ("host", "jax")
  )
  assert on_jax["perplexity"] == pytest.approx(host["perplexity"], rel=1e-6)
  assert on_jax["perplexity"] != host["perplexity"]
  assert on_jax["orders"][1]["hit_rate"] == host["orders"][1]["hit_rate"]
  assert main.main(["eval", "--backend=gpu", *files]) == 1
  assert "host or jax" in capsys.readouterr().err


def test_two_devices_share_a_batch():
  """JAX fixes its devices when it starts, so this file also runs as a program."""
  flags = "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0"
  done = subprocess.run(
    [sys.executable, "-m", "tests.functional_test"],
    cwd=pathlib.Path(__file__).parents[1],
    env=os.environ | {"XLA_FLAGS": flags},
    capture_output=True,
    text=True,
  )
  assert done.stdout == "2 devices agree\n", done.stderr


def on_two_devices():
  model, lm, tokens_BxT = kn5()
  rows = NamedSharding(devices.mesh(), PartitionSpec("batch"))
  cut_BxT = jax.device_put(tokens_BxT, rows)
  whole_BxT, log_BxTxV = quick_jit(both_ways)(lm, cut_BxT)
  assert whole_BxT.sharding.is_equivalent_to(rows, 2)
  is_token, expected_N = tokens_BxT >= 0, host_scores(model, LINES[:4])
  assert_allclose(np.asarray(whole_BxT)[is_token], expected_N, atol=1e-4)
  stepped_N = np.asarray(log_BxTxV)[*is_token.nonzero(), tokens_BxT[is_token]]
  assert_allclose(stepped_N, expected_N, atol=1e-4)

  # One with a network, tags and a line cache, on sentences that straddle the rows.
  network = {"network.epochs": 1, "network.hidden": 8, "network.embedding": 8}
  model = gated("(1)>8: u; (): line 100", TAGGED, **network, **{"text.line_tags": True})
  scorer, lines = OnDevices(model.scorer, len(model.vocabulary)), [*TAGGED, LONG] * 7
  found_N = dataclasses.replace(model, scorer=scorer).score_tokens(lines)
  assert_allclose(found_N, model.score_tokens(lines), atol=4e-5)
  print(devices.count(), "devices agree")


if __name__ == "__main__":
  on_two_devices()
