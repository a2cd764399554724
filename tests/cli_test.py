"""The train, eval, score, info and data commands, as a shell would use them."""

import gzip
import json
import os
import pathlib
import re
import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest

import snmjax
from snmjax import config
from snmjax.cli import main, report
from snmjax.models.settings import resolve
from snmjax.tasks import train as training
from tests import helpers

TRAIN = "train --train=train.txt --config=kn5"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
  # Child processes must import the snmjax under test from their new folder.
  monkeypatch.setenv("PYTHONPATH", str(pathlib.Path(snmjax.__file__).parents[1]))
  monkeypatch.chdir(tmp_path)
  helpers.trained("kn5").save("model.snm")
  model = (tmp_path / "model.snm").read_bytes()
  files = {
    "train.txt": "\n".join(helpers.TRAIN).encode(),
    "test.txt": b"w0 w1\n\nunheard w0\n",
    "empty.txt": b"",
    "blank.txt": b"\n \n",
    "latin.txt": b"w0\ncaf\xe9\n",
    "cut.snm": model[:-1],
    "header.snm": model[:40] + b"?" + model[41:],
    "body.snm": model[:-1] + b"?",
    "newer.snm": model[:8] + b"\x09" + model[9:],
  }
  for name, data in files.items():
    (tmp_path / name).write_bytes(data)


@pytest.fixture
def output_of(capsys):
  def run(command):
    assert main.main(shlex.split(command)) == 0
    return capsys.readouterr().out

  return run


def start(command, **options):
  pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
  arguments = [sys.executable, "-m", "snmjax", *shlex.split(command)]
  return subprocess.Popen(arguments, **pipes, **options)


def test_eval_counts_events_and_unknown_words(output_of):
  facts = json.loads(output_of("eval --model=model.snm --text=test.txt --json"))
  model = helpers.trained("kn5")
  total = model.score(["w0 w1", "unheard w0"]).sum()
  unknown = np.log10(model.next_probs("")[model.vocabulary.index("<unk>")])
  want = {
    "perplexity": 10 ** (-total / 6),
    "perplexity_excluding_oov": 10 ** ((unknown - total) / 5),
    "log10_prob": total,
    "events": 6,
    "oov": 1,
    "sentences": 2,
  }
  assert {key: facts[key] for key in want} == pytest.approx(want)


def test_score_prints_a_line_for_every_line(output_of):
  command = "score --model=model.snm --text=test.txt"
  want = helpers.trained("kn5").score(["w0 w1", "", "unheard w0"])
  np.testing.assert_allclose(np.float64(output_of(command).split()), want, atol=1e-6)
  total, *words = output_of(f"{command} --words").splitlines()[2].split("\t")
  tokens, scores = zip(*map(str.split, words), strict=True)
  assert tokens == ("unheard", "w0", "</s>")
  assert np.float64(scores).sum() == pytest.approx(float(total), abs=1e-5)


def test_overrides_reach_the_model_in_any_order(output_of):
  output_of(
    "train --config.order 2 --config.text.lowercase --noconfig.text.line_tags "
    "--config=kn5 --config.text.max_vocab=5 --train=train.txt --train=latin.txt "
    "--encoding=cp1252 --out=new.snm"
  )
  facts = json.loads(output_of("info --model=new.snm --json"))
  assert (facts["order"], facts["vocabulary"]) == (2, 7)
  assert facts["training_sentences"] == len(helpers.TRAIN) + 2
  assert facts["config"]["text"]["lowercase"] is True
  assert "2-grams" in output_of("info --model=new.snm")


@pytest.mark.parametrize("command", ["train", "eval", "score", "info", "data"])
def test_help(command, output_of):
  assert f"  {command} " in output_of("--help")
  assert f"snmjax {command} --" in output_of(f"{command} --help")


@pytest.mark.parametrize("name", config.names())
def test_the_help_of_a_config_lists_flags_that_give_it_back(name, output_of):
  listed = shlex.split(output_of(f"train --config={name} --help").partition("\n")[2])
  keys = dict(flag.removeprefix("--config.").split("=", 1) for flag in listed)
  given, wanted = (config.flat(resolve(name, some)) for some in (keys, {}))
  assert {"family", *keys} == wanted.keys()
  assert str(given).replace("\\n", "").replace(" ", "") == (
    str(wanted).replace("\\n", "").replace(" ", "")
  )


def test_plain_facts_keep_their_nesting_and_their_lines(capsys):
  report.print_facts({"ranks": [[1, 2], [3]], "tables": "\n  (1): u\n  (2): b\n"})
  assert (
    capsys.readouterr().out == "ranks   (1 2) (3)\ntables  (1): u\n        (2): b\n"
  )


def test_a_tilde_is_the_home_folder_in_paths_only(output_of, monkeypatch, tmp_path):
  monkeypatch.setenv("HOME", str(tmp_path))
  assert output_of(
    "sample --model=~/model.snm --prompt=~/a --max_tokens=0 --count=1"
  ) == ("~/a\n")


@pytest.mark.parametrize(
  ("flags", "warning"),
  [
    ("--heldout=./train.txt", "in the training text too"),
    ("--train=web.jsonl.gz", "as in --field=text"),
  ],
)
def test_a_likely_mistake_gets_a_warning(flags, warning, capsys):
  pathlib.Path("web.jsonl.gz").write_bytes(gzip.compress(b'{"text": "w0"}'))
  for more, is_expected in (("--heldout=test.txt", False), (flags, True)):
    assert main.main(f"{TRAIN} --out=new.snm --quiet {more}".split()) == 0
    assert (warning in capsys.readouterr().err) == is_expected


@pytest.mark.parametrize(
  ("command", "message"),
  [
    ("trian", "Did you mean train?"),
    ("train --train=train.txt", "needs --out"),
    ("train train.txt --out=new.snm", "needs a flag before it"),
    (f"{TRAIN} --out=new.snm --heldot=x", "Did you mean --heldout?"),
    (f"{TRAIN} --out=new.snm --order=3", "set by --config.KEY=VALUE"),
    (f"{TRAIN} --out=new.arpa", "export --model=model.snm --arpa=new.arpa"),
    (f"{TRAIN} --out=-", "binary model file"),
    ("export --model=model.snm --out=new.ARPA.gz", "binary model file"),
    ("prune --model=model.snm --keep=0.5 --out=new.arpa", "binary model file"),
    ("update --model=model.snm --train=test.txt --out=-", "binary model file"),
    ("mix --model=a --model=b --heldout=test.txt --out=-", "binary model file"),
    ("prune --model=model.snm --keep=10% --out=new.snm", "10%: give a plain number"),
    ("sample --model=model.snm --count=two", "--count=two: give a whole number"),
    ("next --model=model.snm --context=w0 w1", "quote a value that has spaces"),
    ("score --model=model.snm '--text=w0 w1.'", "pipe them in"),
    ("score --model=model.snm '--text=my text.txt'", "Check the path"),
    ("score --model=model.snm --text=a.txt,b.txt", "each file on its own"),
    ("score --model=model.snm --text=", "'': no such file"),
    (f"{TRAIN} --out=new.snm --out=other.snm", "given 2 times"),
    (f"{TRAIN} --out=new.snm --train=empty.txt", "empty.txt is empty"),
    (f"{TRAIN} --out=new.snm --heldout=blank.txt", "blank.txt is empty"),
    (f"{TRAIN} --out=new.snm --train=missing.txt", "missing.txt: no such file"),
    ("score --model=.", "is a folder"),
    (f"{TRAIN} --out=new.snm --train=model.snm", "binary file"),
    (f"{TRAIN} --out=new.snm --train=latin.txt", "latin.txt, line 2: byte 0xe9"),
    (f"{TRAIN} --out=new.snm --train=- --heldout=-", "only once"),
    (f"{TRAIN} --out=new.snm --config.ordre=3", "Did you mean order?"),
    (f"{TRAIN} --out=new.snm --config.order=many", "a whole number"),
    ("train --train=train.txt --out=new.snm --config=smn5", "Did you mean snm5?"),
    ("train --train=train.txt --out=new.snm --config=no.py", "no such config file"),
    ("eval --model=model.snm --text=empty.txt", "empty.txt is empty"),
    ("eval --model=missing.snm --text=test.txt", "missing.snm: no such file"),
    ("eval --model=cut.snm --text=test.txt", "cut short"),
    ("eval --model=header.snm --text=test.txt", "damaged header"),
    ("score --model=newer.snm --text=test.txt", "Upgrade snmjax"),
    ("info --model=body.snm", "checksum"),
    ("data --name=pbt --out=new", "Choose from: ptb, sotu"),
    ("data --name=ptb --out=train.txt", "Choose another --out"),
  ],
)
def test_a_mistake_gets_one_clear_line(command, message, capsys):
  before = sorted(os.listdir())
  assert main.main(shlex.split(command)) == 1
  output, error = capsys.readouterr()
  assert message in error
  assert (output, error.count("\n"), sorted(os.listdir())) == ("", 1, before)


@pytest.mark.parametrize(
  "out", ["missing/new.snm", ".", "train.txt", "train.txt/new.snm", "x" * 300, "pipe"]
)
def test_a_bad_output_is_found_before_training(out, monkeypatch, capsys):
  os.mkfifo("pipe")
  monkeypatch.delattr(training, "train")
  assert main.main([*TRAIN.split(), f"--out={out}"]) == 1
  assert re.search(rf"[ ']{re.escape(out)}[': ]", capsys.readouterr().err)


def test_data_writes_the_state_of_the_union(output_of):
  output_of("data --name=sotu --out=sotu")
  train, valid, test = (
    pathlib.Path(f"sotu/{split}.txt").read_text("utf-8")
    for split in ("train", "valid", "test")
  )
  assert "the state of the union" in train
  assert len(train) > 10 * max(len(valid), len(test)) > 1_000_000
  speeches = [set(text.strip().split("\n\n")) for text in (train, valid, test)]
  assert len(set.union(*speeches)) == sum(map(len, speeches)) > 200


def test_training_from_a_compressed_pipe():
  with start("train --train=- --config=kn5 --out=new.snm") as process:
    text = pathlib.Path("train.txt").read_bytes()
    assert process.communicate(gzip.compress(text))[0] == b""
  assert pathlib.Path("new.snm").read_bytes() == pathlib.Path("model.snm").read_bytes()


def test_score_answers_each_line_and_ends_quietly_when_its_reader_does():
  with start("score --model=model.snm", bufsize=0) as process:
    process.stdin.write(b"w0\n")
    assert float(process.stdout.readline()) < 0
    process.stdout.close()
    process.stdin.write(b"w1\n")
    assert (process.wait(), process.stderr.read()) == (0, b"")


def test_scoring_does_not_start_jax():
  helpers.trained("snm5").save("model.snm")
  code = "import snmjax, sys; snmjax.load('model.snm').score('a'); print(*sys.modules)"
  assert b"jax" not in subprocess.check_output([sys.executable, "-c", code]).split()


def test_termination_while_writing_leaves_the_old_model():
  before = {path: path.read_bytes() for path in pathlib.Path().iterdir()}
  code = (
    "import os; from snmjax.cli import main; "
    f"os.fsync = lambda _: os.kill(os.getpid(), {signal.SIGTERM}); main.run()"
  )
  arguments = [*TRAIN.split(), "--config.order=2", "--out=model.snm"]
  done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True)
  assert done.returncode == 128 + signal.SIGTERM
  assert done.stderr.endswith(b"snmjax: Terminated.\n")
  assert {path: path.read_bytes() for path in pathlib.Path().iterdir()} == before


@pytest.mark.parametrize("command", main.COMMANDS)
def test_a_command_with_no_flags_names_what_it_needs(command, capsys):
  assert main.main([command]) == 1
  assert f"{command} needs --" in capsys.readouterr().err
  assert main.main([command, "--help"]) == 0
  assert "repeat this option" not in capsys.readouterr().out
