"""Checks that KenLM's clients, unchanged, get from snmjax what they get from KenLM.

pip install ".[ctc,sentencepiece]" kenlm datatrove flashlight-text "transformers<5"
python experiments/kenlm_clients.py --train=train.txt --text=test.txt

Each client runs in a process of its own, on the real module or with compat/ ahead of it
on the path. Nothing is downloaded: the models are trained here.
"""

import json
import os
import pathlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from absl import app, flags

_TRAIN = flags.DEFINE_string("train", None, "English text, a sentence a line.")
_TEXT = flags.DEFINE_string("text", None, "Other text.")
_CLIENT = flags.DEFINE_string(
  "client", None, "Runs one client on --model, and no more."
)
_MODEL = flags.DEFINE_string("model", None, "For --client. Its folder has the text.")

COMPAT = pathlib.Path(__file__).resolve().parents[1] / "compat"
LABELS = ["", " ", *"abcdefghijklmnopqrstuvwxyz'"]
BINARIES = {"probing.bin": "probing", "trie.bin": "-q 8 -b 8 -a 255 trie"}
_UTTERANCES = 40


def _lines(model: pathlib.Path) -> list[str]:
  return model.with_name("text.txt").read_text().splitlines()


def _frames(line: str) -> np.ndarray:
  """Returns noisy log probabilities that spell a line, a blank after each letter."""
  label_T = np.ravel([(LABELS.index(letter), 0) for letter in line])
  logit_TxC = np.random.default_rng(len(line)).normal(size=(len(label_T), len(LABELS)))
  logit_TxC[np.arange(len(label_T)), label_T] += np.where(label_T, 4, 9)
  logit_TxC *= 2
  return logit_TxC - np.logaddexp.reduce(logit_TxC, axis=1, keepdims=True)


def _decoder(model: pathlib.Path) -> Any:
  import pyctcdecode

  words = sorted({*model.with_name("words.txt").read_text().split()})
  return pyctcdecode.build_ctcdecoder(LABELS, str(model), words)


def decoded(model: pathlib.Path) -> list[Any]:
  decoder, lines = _decoder(model), _lines(model)[:_UTTERANCES]
  beams = (decoder.decode_beams(_frames(line), beam_width=32) for line in lines)
  return [[(beam[0], beam[4]) for beam in found] for found in beams]


def processed(model: pathlib.Path) -> list[Any]:
  """Saves a wav2vec2 processor, loads it again, and decodes."""
  import transformers

  with tempfile.TemporaryDirectory() as folder:
    names = ["<pad>", "|", *LABELS[2:]]
    vocabulary = pathlib.Path(folder, "vocab.json")
    vocabulary.write_text(json.dumps({name: n for n, name in enumerate(names)}))
    marks = dict.fromkeys(["bos_token", "eos_token", "unk_token"], "<pad>")
    transformers.Wav2Vec2ProcessorWithLM(
      transformers.Wav2Vec2FeatureExtractor(),
      transformers.Wav2Vec2CTCTokenizer(str(vocabulary), **marks),
      _decoder(model),
    ).save_pretrained(folder)
    processor = transformers.Wav2Vec2ProcessorWithLM.from_pretrained(folder)
    lines = _lines(model)[:_UTTERANCES]
    found = (processor.decode(_frames(line), beam_width=32) for line in lines)
    return [[(each.text, each.lm_score)] for each in found]


def perplexities(model: pathlib.Path) -> list[float]:
  """Gives datatrove its two files here, where it would download them."""
  import kenlm
  import sentencepiece
  from datatrove.utils.perplexity import KenlmModel

  client, lines = KenlmModel("wikipedia", "en"), _lines(model)
  client._model = kenlm.Model(str(model))
  pieces = str(model.with_name("pieces.model"))
  client.tokenizer._model = sentencepiece.SentencePieceProcessor(model_file=pieces)
  documents = (" ".join(lines[at : at + 20]) for at in range(0, len(lines), 20))
  return list(map(client.get_perplexity, documents))


def flashlight_scores(model: pathlib.Path) -> list[float]:
  from flashlight.lib.text import dictionary
  from flashlight.lib.text.decoder.kenlm import KenLM

  lines, words = _lines(model), dictionary.Dictionary()
  for word in sorted({word for line in lines for word in line.split()}):
    words.add_entry(word)
  client, totals = KenLM(str(model), words), []
  for line in lines:
    state, total = client.start(False), 0.0
    for word in line.split():
      state, score = client.score(state, words.get_index(word))
      total += score
    totals.append(total + client.finish(state)[1])
  return totals


CLIENTS: dict[str, Callable[[pathlib.Path], list[Any]]] = {
  "pyctcdecode": decoded,
  "Wav2Vec2ProcessorWithLM": processed,
  "datatrove": perplexities,
  "flashlight-text": flashlight_scores,
}


def _result(client: str, model: pathlib.Path, on_compat: bool) -> list[Any]:
  folders = [str(COMPAT)] * on_compat + [os.environ.get("PYTHONPATH", "")]
  variables = {"PYTHONPATH": os.pathsep.join(folders), "HF_HUB_OFFLINE": "1"}
  command = [sys.executable, __file__, f"--client={client}", f"--model={model}"]
  module, found = json.loads(
    subprocess.check_output(command, env=os.environ | variables)
  )
  if module.startswith("snmjax") != on_compat:
    raise SystemExit("The real kenlm module must be the one that is installed.")
  return found


def _spoken(path: str) -> list[str]:
  lines = pathlib.Path(path).read_text("utf-8").lower().splitlines()
  return [*filter(None, (" ".join(re.findall("[a-z']+", line)) for line in lines))]


def _train(folder: pathlib.Path, train: list[str], text: list[str]) -> None:
  import snmjax
  from snmjax.cli import main as commands

  (folder / "words.txt").write_text("\n".join(train))
  (folder / "text.txt").write_text("\n".join(text))
  arpa = f"{folder}/model.arpa"
  runs = [["lmplz", "-o5", f"--text={folder}/words.txt", f"--arpa={arpa}"]]
  for name, kind in BINARIES.items():
    runs.append(["build_binary", *kind.split(), arpa, f"{folder}/{name}"])
  if any(map(commands.main, runs)):
    raise SystemExit(1)
  snmjax.train(train, config="gated_fast").save(folder / "gated_fast.bin")


def _prepare(words: pathlib.Path, pieces: pathlib.Path) -> None:
  import sentencepiece

  train, text = _spoken(_TRAIN.value or ""), _spoken(_TEXT.value or "")[:1000]
  _train(words, train, text)
  sentencepiece.SentencePieceTrainer.train(
    input=words / "words.txt",
    model_prefix=pieces / "pieces",
    vocab_size=4000,
    minloglevel=2,
  )
  cutter = sentencepiece.SentencePieceProcessor(model_file=f"{pieces}/pieces.model")
  _train(pieces, list(map(" ".join, cutter.encode(train, out_type=str))), text)


def _summary(client: str, found: list[Any], model: pathlib.Path) -> str:
  if client == "datatrove":
    return f"median perplexity {np.median(found):.1f} over {len(found)} documents"
  right = sum(b[0][0] == line for b, line in zip(found, _lines(model), strict=False))
  return f"{right} of {len(found)} utterances right"


def _check(words: pathlib.Path, pieces: pathlib.Path) -> bool:
  import snmjax

  passed = True
  for client in ("pyctcdecode", "Wav2Vec2ProcessorWithLM", "datatrove"):
    for name in (*BINARIES, "gated_fast.bin"):
      model = (pieces if client == "datatrove" else words) / name
      found, verdict = _result(client, model, True), ""
      if name in BINARIES:
        passed &= (is_same := found == _result(client, model, False))
        verdict = ", identical on KenLM" if is_same else ", DIFFERENT on KenLM"
      print(f"{client}, {name}: {_summary(client, found, model)}{verdict}", flush=True)
  for model in (words / name for name in BINARIES):
    found_S = np.array(_result("flashlight-text", model, False))
    gap = abs(found_S - snmjax.load(model).score(_lines(model))).max()
    passed &= gap < 1e-4
    print(f"flashlight-text, {model.name}: at most {gap:.1e} from snmjax's scores")
  return passed


def main(_: Sequence[str]) -> int:
  if _CLIENT.value:
    import kenlm

    found = CLIENTS[_CLIENT.value](pathlib.Path(_MODEL.value or ""))
    print(json.dumps([kenlm.Model.__module__, found]))
    return 0
  if not (_TRAIN.value and _TEXT.value):
    raise app.UsageError("Give --train and --text.")
  with tempfile.TemporaryDirectory() as words, tempfile.TemporaryDirectory() as pieces:
    _prepare(*(folders := (pathlib.Path(words), pathlib.Path(pieces))))
    return int(not _check(*folders))


if __name__ == "__main__":
  app.run(main)
