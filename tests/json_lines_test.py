"""Reading, scoring and filtering JSON Lines."""

import contextlib
import json

import hypothesis
import numpy as np
import pytest

import snmjax
from snmjax.cli.main import main
from snmjax.text import streams
from tests import damage, helpers, scorers

DOCUMENTS = ["\n".join(helpers.TEST[at : at + 4]) for at in range(0, 40, 4)]
LINES = [json.dumps({"id": n, "text": text}) for n, text in enumerate(DOCUMENTS)]
AS_TEXT = "\n\n".join(DOCUMENTS).split("\n")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
  """Runs a command on some lines. Returns its status, output lines and messages."""
  monkeypatch.chdir(tmp_path)
  helpers.trained("kn5").save("m")

  def run(lines, *flags, command="score"):
    (tmp_path / "in").write_bytes("\n".join(lines).encode(errors="surrogateescape"))
    status = main([command, "--model=m", "--text=in", "--field=text", *flags])
    out, err = capsys.readouterr()
    return status, out.split("\n")[:-1], err

  return run


def figures(lines):
  evaluation = helpers.trained("kn5").evaluate(lines)
  return f"{evaluation.log10_prob:.6f}", f"{evaluation.perplexity:.6f}"


def test_other_fields_keep_their_bytes(run):
  line = (
    f' {{"z":1.10, "big":{"9" * 5000},\t"e":"\\u00e9\\/é\u2028}}", "n":[1e999,{{}}],'
    '"text" : "w0 w1\\r\\n\\n w2\\ud83d" '
  )
  log10, perplexity = figures(["w0 w1", "w2?"])
  added = f', "log10_prob": {log10}, "perplexity": {perplexity}'
  assert run(["", line + "} ", "  "])[1] == [line + added + "} "]


def test_old_figures_are_replaced_in_place(run):
  line = (
    '{"perplexit\\u0079": %s, "x": {"log10_prob": 1}, "text": "w0", "log10_prob":%s }'
  )
  assert run([line % ('[1, "}"]', "null")])[1] == [line % figures(["w0"])[::-1]]


def test_threshold_keeps_the_likely_records(run, monkeypatch):
  monkeypatch.setattr(streams, "BLOCK_BYTES", 300)
  perplexity_D = helpers.trained("kn5").score_documents(DOCUMENTS).perplexity
  limit = np.median(perplexity_D)
  _, out, err = run(LINES, f"--max_perplexity={limit}")
  assert [json.loads(o)["id"] for o in out] == np.where(perplexity_D < limit)[
    0
  ].tolist()
  assert "Kept 5 of 10" in err


def test_a_record_is_a_document_of_its_own(tmp_path, monkeypatch):
  monkeypatch.setattr(streams, "BLOCK_BYTES", 500)
  model = scorers.cache_model()
  want = [model.evaluate(text.split("\n")).log10_prob for text in DOCUMENTS]
  got = model.score_documents([*DOCUMENTS, " "]).log10_prob
  np.testing.assert_allclose(got, [*want, *model.score("")])
  (tmp_path / "in").write_text("\n".join(LINES))
  source = snmjax.JsonLines(tmp_path / "in")
  assert model.evaluate(source).log10_prob == pytest.approx(sum(want))


def test_training_equals_that_on_plain_text(tmp_path):
  (tmp_path / "in").write_text("\r\n".join(LINES), "utf-16")
  got = snmjax.train(snmjax.JsonLines(tmp_path / "in"), config="kn5")
  want = snmjax.train(AS_TEXT, config="kn5")
  assert got.evaluate(helpers.VALID) == want.evaluate(helpers.VALID)


@pytest.mark.parametrize("blank_lines", ["boundary", "sentence"])
def test_commands_count_no_sentence_between_records(run, tmp_path, blank_lines):
  (tmp_path / "in").write_text("\n".join(LINES))
  flags = ["--train=in", "--heldout=in", "--field=text", "--config=kn5", "--out=m"]
  assert main(["train", *flags, f"--config.text.blank_lines={blank_lines}"]) == 0
  model = snmjax.load("m")
  assert model.training["sentences"] == 40 and "w0" in model.vocabulary
  assert json.loads(run(LINES, "--json", command="eval")[1][0])["sentences"] == 40


@pytest.mark.parametrize(
  ("bad", "message"),
  [
    ('{"text": "w0', "not JSON"),
    ('["w0"]', "expected an object"),
    ('{"txt": "w0"}', "Did you mean txt"),
    ('{"text": null}', "not a string"),
    ('{"text": "\udce9"}', "not UTF-8"),
    pytest.param("[" * 200_000, "nested too deeply", id="deep"),
    pytest.param('{"text": "%s"}' % ("x" * 2**21), "past the limit", id="long"),
  ],
)
def test_a_bad_record_is_skipped_only_on_request(run, bad, message):
  lines = [LINES[0], "", bad, LINES[1]]
  for flags, want in ([], (1, 1)), (["--skip_bad"], (0, 2)):
    status, out, err = run(lines, *flags)
    assert (status, len(out)) == want
    assert "in, line 3" in err and message in err


def test_a_file_of_only_bad_records_fails(run):
  assert run(["plain text"], "--skip_bad")[0] == 1


@hypothesis.settings(derandomize=True, deadline=None, max_examples=300)
@hypothesis.given(
  damage.damaged(b'{"a": [1, "\\n"], "perplexity": 2, "text": "w0"}\n' * 2)
)
def test_damage_gives_records_or_our_error(tmp_path_factory, data):
  path = tmp_path_factory.getbasetemp() / "damaged.jsonl"
  path.write_bytes(data)
  with contextlib.suppress(snmjax.Error):
    (shard,) = snmjax.JsonLines(path).members
    with shard.opened() as form:
      for batch in shard.checked(form.rows(whole=True), form.unit):
        for stored in batch.rows.stored[: len(batch.documents)]:
          line = form.rewritten(stored, {"perplexity": "7"})
          assert json.loads(line) == json.loads(stored[0]) | {"perplexity": 7}


def test_a_record_adds_no_empty_sentence_where_blank_lines_are_sentences(tmp_path):
  (path := tmp_path / "text.jsonl").write_text('{"text": "a b"}\n{"text": "b"}\n')
  settings = {"text.blank_lines": "sentence"}
  model = snmjax.train(snmjax.JsonLines(path), config="kn5", overrides=settings)
  assert model.training["sentences"] == 2
  assert model.evaluate(snmjax.JsonLines(path)).sentences == 2
