"""`snmjax lmplz`, against figures that KenLM 0.3.0's own gave for the same texts."""

import gzip
import pathlib
import random

import pytest

from snmjax.cli import main
from snmjax.text import streams

ODD = b"\n \nw1\vw2 \xff w0\0w3 \r w4\xc2\xa0w5\x01\r\ne\xcc\x81 \xc3\xa9\n"
# lmplz counts the last new word's n-grams in a way of its own.
LAST = b"w1 w0 last\nw1 w0 last\nw2 w0 last\nlast\n"


def lines(count):
  draw = random.Random(0).random
  rows = [
    [f"w{int(draw() ** -1.3) % 900}" for _ in range(1 + int(9 * draw()))]
    for _ in range(count)
  ]
  return "".join(" ".join(row) + "\n" for row in rows).encode()


FILES = {
  "train.txt": b"\xef\xbb\xbf" + lines(600) + ODD + LAST,
  "small.txt": lines(12) + LAST,
  "marks.txt": lines(600) + b"<s> w1 <unk> w2 </s>\n<unk>\n",
  "words.txt": b"w1 w2\nw3\tw5 w8 w13 absent\n",
  "empty.txt": b"",
}
# The n-grams of each order, and the sums of the log probabilities and of the weights.
EXPECTED = {
  "-o1": ([177], -557.9757, 0),
  "-o 5": ([177, 708, 1343, 1702, 1666], -5037.4632, -268.7193),
  "-o 3 --interpolate_unigrams 0": ([177, 708, 1343], -3038.4419, -119.2332),
  "-o 3 --vocab_pad 5000": ([177, 708, 1343], -3036.0949, -119.2332),
  "-o 4 --prune 0 1 2": ([177, 216, 171, 112], -943.5597, -38.1986),
  "-o 3 --prune 2": ([56, 145, 171], -421.7403, -27.496),
  "-o 3 --limit_vocab_file words.txt --prune 0 0 1": (
    [9, 41, 109],
    -127.2548,
    -13.0225,
  ),
  "-o 3 --text marks.txt --skip_symbols": ([169, 692, 1328], -2879.4674, -117.0385),
  "-o 4 --text small.txt --discount_fallback": ([17, 46, 62, 57], -115.9115, -22.5682),
  "-o 5 --text small.txt --discount_fallback 0.3 1 --prune 0 9": (
    [17, 1, 0, 0, 0],
    -21.3969,
    -0.0958,
  ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
  monkeypatch.chdir(tmp_path)
  for name, data in FILES.items():
    (tmp_path / name).write_bytes(data)


def figures(arpa):
  rows = [line.split(b"\t") for line in arpa.split(b"\n")]
  counts = [int(row[0].split(b"=")[1]) for row in rows if row[0].startswith(b"ngram")]
  probs = sum(float(row[0]) for row in rows if len(row) > 1)
  return counts, probs, sum(float(row[2]) for row in rows if len(row) > 2)


def output_of(flags, capsysbinary):
  assert main.main(["lmplz", "--text", "train.txt", *flags.split()]) == 0
  return capsysbinary.readouterr().out


@pytest.mark.parametrize("flags", EXPECTED)
def test_the_model_is_lmplzs(flags, capsysbinary):
  counts, *sums = figures(output_of(flags, capsysbinary))
  assert counts == EXPECTED[flags][0]
  assert sums == pytest.approx(EXPECTED[flags][1:], abs=2e-3)


def test_words_are_bytes_in_order_of_appearance(capsysbinary):
  arpa = output_of("-o 3 --verbose_header", capsysbinary)
  assert arpa.startswith(b"# Input file: train.txt\n# Token count: 3027\n# Smoothing")
  unigrams = arpa.split(b"-grams:\n")[1].split(b"\n\n")[0].split(b"\n")
  words = [line.split(b"\t")[1] for line in unigrams]
  assert words[:3] == [b"<unk>", b"<s>", b"</s>"]
  assert unigrams[1].startswith(b"0\t")
  assert words[3].startswith(b"\xef\xbb\xbfw")
  assert words[-7:] == [
    *(
      b"w1\vw2",
      b"\xff",
      b"w0",
      b"w4\xc2\xa0w5\x01",
      b"e\xcc\x81",
      b"\xc3\xa9",
      b"last",
    )
  ]


def test_every_way_in_and_out_gives_the_same_file(capsysbinary, tmp_path):
  want = output_of("-o 3", capsysbinary)
  pathlib.Path("cut.gz").write_bytes(gzip.compress(FILES["train.txt"][:-1]))
  flags = f"--order=3 --text=cut.gz --arpa m.arpa -S1M -T {tmp_path}/x --sort_block 1M"
  assert output_of(flags, capsysbinary) == b""
  assert pathlib.Path("m.arpa").read_bytes() == want


@pytest.mark.parametrize(
  ("flags", "message"),
  [
    ("", "-o/--order"),
    ("-o 0", "--order is 0"),
    ("-o 3 --text marks.txt", "marks.txt, line 601: lmplz keeps <s>"),
    ("-o 3 --text small.txt", "Pass --discount_fallback"),
    ("-o 3 --text empty.txt", "empty.txt is empty"),
    ("-o 3 --text absent.txt", "absent.txt"),
    ("-o 3 --arpa train.txt", "would be overwritten"),
    ("-o 3 --prune 0 2 1", "never fall"),
    ("-o 2 --prune 0 0 1", "one for each order"),
    ("-o 3 --discount_fallback 0.5 2.5", "at most 1, 2 and 3"),
    ("-o 3 --vocab_pad 9 --interpolate_unigrams 0", "--vocab_pad needs"),
    ("-o 3 -S lots", "lots is not a size"),
    ("-o 3 --collapse_values", "does not support --collapse_values"),
    ("-o 3 --intermediate x", "does not support --intermediate"),
    ("-o 3 --renumber", "does not support --renumber"),
    ("-o 3 --smoothing katz", "--smoothing"),
  ],
)
def test_refusals(flags, message, capsys):
  assert main.main(["lmplz", "--text", "train.txt", *flags.split()]) == 1
  out, err = capsys.readouterr()
  assert not out
  assert message in err


def test_a_long_line_is_counted_in_parts_as_it_is_whole(monkeypatch):
  pathlib.Path("long.txt").write_bytes(lines(600).replace(b"\n", b" ", 500) + LAST)
  command = ["lmplz", "-o", "3", "--discount_fallback", "--text", "long.txt", "--arpa"]
  assert main.main([*command, "whole"]) == 0
  monkeypatch.setattr(streams, "BLOCK_BYTES", 101)
  monkeypatch.setattr(streams, "PART_BYTES", 300)
  assert main.main([*command, "parts"]) == 0
  assert pathlib.Path("parts").read_bytes() == pathlib.Path("whole").read_bytes()
