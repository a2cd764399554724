"""Tables and data in memory as text, and `score --out`."""

import contextlib
import csv
import gzip
import io
import json
import os
import pathlib

import fsspec
import hypothesis
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import strategies as st
from pyarrow import parquet

import snmjax
from snmjax.cli.main import main
from snmjax.text import streams
from tests import damage, helpers

TEXTS = ["\n".join(helpers.TEST[at : at + 2]) for at in range(0, 20, 2)]
TEXTS[3] = '"w0", w1\tsaid "w2"'
ROWS = [{"id": f"{n:03}", "text": text} for n, text in enumerate(TEXTS)]
TABLE = pa.Table.from_pylist(ROWS)


def delimited(rows, **settings):
  out = io.StringIO()
  writer = csv.DictWriter(out, list(rows[0]), **settings)
  writer.writeheader()
  writer.writerows(rows)
  return out.getvalue().encode()


def columnar(table, new=parquet.ParquetWriter, **settings):
  out = io.BytesIO()
  with new(out, table.schema, **settings) as writer:
    for start in range(0, len(table), 4):
      writer.write_table(table.slice(start, 4))
  return out.getvalue()


def read_delimited(data, **settings):
  return list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"), ""), **settings))


JSON = "".join(json.dumps(row) + "\n" for row in ROWS).encode()
FILES = {  # The bytes, and what reads rows from the output.
  "a.jsonl.gz": (
    gzip.compress(JSON),
    lambda data: list(map(json.loads, gzip.decompress(data).splitlines())),
  ),
  "a.csv": (delimited(ROWS), read_delimited),
  "excel.csv": (
    delimited(ROWS, delimiter=";").decode().encode("utf-16"),
    lambda data: read_delimited(data, delimiter=";"),
  ),
  "a.tsv": (
    delimited(ROWS, delimiter="\t", lineterminator="\n"),
    lambda data: read_delimited(data, delimiter="\t"),
  ),
  "quoted": (delimited(ROWS, quoting=csv.QUOTE_ALL), read_delimited),
  "a.parquet.gz": (
    columnar(TABLE, compression="gzip"),
    lambda data: parquet.read_table(pa.BufferReader(data)).to_pylist(),
  ),
  "a.feather": (
    columnar(TABLE, pa.ipc.new_file),
    lambda data: pa.ipc.open_file(data).read_all().to_pylist(),
  ),
  "stream": (
    columnar(TABLE, pa.ipc.new_stream),
    lambda data: pa.ipc.open_stream(data).read_all().to_pylist(),
  ),
}


def put(name, data):
  path = pathlib.Path(name)
  path.parent.mkdir(parents=True, exist_ok=True)
  path.write_bytes(data)
  return name


def documents(source, field="text", **settings):
  shards = snmjax.Records(source, field, **settings).members
  found = (d for shard in shards for batch in shard.batches() for d in batch.documents)
  return [b"\n".join(lines).decode() for lines in found if lines is not None]


@pytest.fixture(autouse=True)
def score(tmp_path, monkeypatch, capsys):
  """Runs `score --field=text` in a new folder. Returns its output and its messages."""
  monkeypatch.chdir(tmp_path)
  helpers.trained("kn5").save("m")

  def score(flags, status=0):
    found = main(["score", "--model=m", "--field=text", *flags.split()])
    out, err = capsys.readouterr()
    assert found == status, err
    return out, err

  return score


@pytest.fixture
def perplexities():
  model = helpers.trained("kn5")
  return np.array([model.evaluate(text.split("\n")).perplexity for text in TEXTS])


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_filtered_into_its_own_form(name, score, perplexities, monkeypatch):
  monkeypatch.setattr(streams, "BLOCK_BYTES", 150)
  data, read = FILES[name]
  assert documents(put(f"in/{name}", data)) == TEXTS
  limit = np.median(perplexities)
  for flags in f"--text=in --out=a --max_perplexity={limit}", "--text=a --out=b":
    score(flags)
    rows = read(pathlib.Path(flags.split("=")[2][0], name).read_bytes())
    assert list(rows[0]) == ["id", "text", "log10_prob", "perplexity"]
    kept = np.flatnonzero(perplexities < limit)
    assert [{"id": r["id"], "text": r["text"]} for r in rows] == [ROWS[n] for n in kept]
    got = [float(row["perplexity"]) for row in rows]
    np.testing.assert_allclose(got, perplexities[kept], rtol=1e-6)
  score("--text=in --out=none --max_perplexity=0.5")
  assert read(pathlib.Path("none", name).read_bytes()) == []
  assert documents(f"none/{name}") == []


def test_data_in_memory_is_read_by_its_column(perplexities):
  for data in (
    ROWS,
    iter(ROWS),
    TABLE,
    TABLE.to_reader(),
    TABLE.to_pydict(),
    {"text": TABLE["text"]},
  ):
    assert documents(data) == TEXTS
  assert len(helpers.trained("kn5").score(TABLE["text"])) == len(TEXTS)
  records = snmjax.Records({"text": [None, *TEXTS]}, skip_bad=True)
  got = helpers.trained("kn5").score_documents(records).perplexity
  np.testing.assert_allclose(got, [np.inf, *perplexities])
  for data, message in (TABLE, "Did you mean text"), ({"txt": "a b"}, "not a list"):
    with pytest.raises(snmjax.Error, match=message):
      documents(data, "txt")


@pytest.mark.parametrize("library", ["pandas", "polars", "datasets"])
def test_frames_and_data_sets_are_records_and_no_lines(library):
  module = pytest.importorskip(library)
  rows = [{"id": n, "a": {"b": text}} for n, text in enumerate(TEXTS)]
  if library == "datasets":
    data = module.Dataset.from_list(rows[::-1]).select(range(9, -1, -1))
    assert documents(data.to_iterable_dataset(), "a.b") == TEXTS
    with pytest.raises(snmjax.Error, match="several splits"):
      documents(module.DatasetDict(train=data), "a.b")
  else:
    data = module.DataFrame(rows)
  if library == "polars":
    assert documents(data.lazy(), "a.b") == TEXTS
  assert documents(data, "a.b") == TEXTS
  with pytest.raises(snmjax.Error, match=r"snmjax\.Records"):
    snmjax.train(data)


def test_a_field_may_be_nested():
  rows = [{"a": {"b": "w0", "list": [{"c": "w1"}]}, "x.y": "w2"}]
  cells = [{"a": json.dumps(rows[0]["a"]), "x.y": "w2"}]
  for source in (
    put("j", json.dumps(rows[0]).encode()),
    put("p", columnar(pa.Table.from_pylist(rows))),
    put("c.csv", delimited(cells)),
    rows,
  ):
    found = [documents(source, field) for field in ("a.b", "a.list.0.c", "x.y")]
    assert found == [["w0"], ["w1"], ["w2"]]
    with pytest.raises(snmjax.Error, match=r"no field a\.bb\. Did you mean a\.b\?"):
      documents(source, "a.bb")


def test_parquet_keeps_its_types_codec_and_notes(score):
  features = {"text": {"dtype": "string", "_type": "Value"}}
  noted = {"mine": "kept", "huggingface": json.dumps({"info": {"features": features}})}
  columns = {
    "when": pa.array([1, None], pa.timestamp("ns", "Asia/Tokyo")),
    "text": pa.array(["w0", "w1"]).dictionary_encode(),
    "big": pa.array([2**64 - 1, 0], pa.uint64()),
    "nested": pa.array([{"a": [1.5]}, None]),
  }
  put("in/p", columnar(pa.table(columns, metadata=noted), compression="zstd"))
  assert "--out" in score("--text=in", 1)[1]
  score("--text=in --out=out")
  file = parquet.ParquetFile("out/p")
  assert file.read(list(columns)).equals(parquet.read_table("in/p"))
  assert file.metadata.row_group(0).column(0).compression == "ZSTD"
  assert file.schema_arrow.metadata[b"mine"] == b"kept"
  assert b"perplexity" in file.schema_arrow.metadata[b"huggingface"]


def test_parquet_may_be_compressed_whole_or_at_a_url():
  assert documents(put("p", gzip.compress(columnar(TABLE)))) == TEXTS
  assert documents(pathlib.Path(put("q", columnar(TABLE))).resolve().as_uri()) == TEXTS
  with pytest.raises(snmjax.Error, match=r"Parquet format.*--field"):
    helpers.trained("kn5").evaluate("q", errors="replace")


@pytest.mark.parametrize(
  ("name", "data", "want"),
  [
    (
      "a.tsv",
      'id\ttext\n1\t"a b\n2\t"c" d\n3\t"e"\n4\tf"\n',
      ['"a b', '"c" d', '"e"', 'f"'],
    ),
    ("a.tsv", 'text\tid\n"a\t1\nb\t2\n', ['"a', "b"]),
    ("a.tsv", '"id"\t"text"\n"1"\t"a"\n', ["a"]),
    (
      "a.csv",
      'A title\n\nid, text,\n1, "a, b"\n,,\n2,5" wide,,\n',
      ["a, b", '5" wide'],
    ),
    ("a.csv", "text\ra, b\rc\r", ["a, b", "c"]),
    ("a.csv", "id,text\n1,a\nid,text\n2,b", ["a", "b"]),
    ("a.csv", "ID,TEXT\n1,a\n", ["a"]),
    ("a.csv", "TEXT,text\na,b\n", ["b"]),
    ("a.csv", "", []),
  ],
)
def test_tables_are_read_as_people_write_them(name, data, want):
  assert documents(put(name, data.encode())) == want


@hypothesis.settings(derandomize=True, deadline=None, max_examples=100)
@hypothesis.given(
  st.lists(st.tuples(*[st.text('a ,"\t\n\r', max_size=6)] * 2), min_size=1, max_size=4)
)
def test_csv_is_read_and_copied_as_the_csv_module_has_it(tmp_path_factory, pairs):
  rows = [{"text": f"{a}w0", "other": b} for a, b in pairs]
  path = put(tmp_path_factory.getbasetemp() / "any.csv", delimited(rows))
  (shard,) = snmjax.Records(path).members
  with shard.opened() as form:
    (found,) = form.rows(whole=True)
    written = form.opening([]) + "".join(form.rewritten(s, {}) for s in found.stored)
  assert found.texts == [row["text"] for row in rows]
  assert written.encode() == path.read_bytes()


def test_text_in_csv_stays_text(score):
  cells = ["=1+1", "@SUM(A1)", '+a,"b"', " -2+3", "007", "-1.5e3", "-", "1e5", "a=b"]
  put("a.csv", delimited([{"text": "w0", "=x": cell} for cell in cells]))
  out, err = score("--text=a.csv")
  want = [f"'{cell}" for cell in cells[:4]] + cells[4:]
  assert [row["'=x"] for row in read_delimited(out.encode())] == want
  assert "before 5 cells" in err
  out = score("--text=a.csv --noescape_formulas")[0]
  assert [row["=x"] for row in read_delimited(out.encode())] == cells


def not_utf8(values):
  return columnar(pa.table({"text": pa.array(values, pa.binary()).view(pa.string())}))


DIRTY = {
  "a.jsonl": b'{"text": "w0"}\n{"text": "w1 \xe9"}\n{"text": "w2"}\n',
  "nul.jsonl": b'{"text": "w0"}\n{"text": "w1\0\xef\xbf\xbd"}\n{"text": "w2"}\n',
  "a.csv": b'text\nw0\n"w1 \xe9"\nw2\n',
  "a.parquet": not_utf8([b"w0", b"w1 \xe9", b"w2"]),
}


@pytest.mark.parametrize("name", DIRTY)
def test_a_dirty_record_is_refused_replaced_or_skipped(name, caplog):
  with pytest.raises(snmjax.Error, match=rf"{name}, (line|row) [23]: .*--errors"):
    documents(put(name, DIRTY[name]))
  assert documents(name, errors="replace") == ["w0", "w1 \ufffd", "w2"]
  assert "replaced parts of 1 of 3" in caplog.text
  assert (
    documents(name, errors="skip") == documents(name, skip_bad=True) == ["w0", "w2"]
  )


@pytest.mark.parametrize(
  ("name", "data", "message"),
  [
    ("a.csv", b"id,text\n1,a\n2,b,c\n3,d\n", "line 3: the row has 3 cells"),
    ("a.csv", b'id,text\n1,a\n2,"b\n3,d\n', "line 3: a quote is never closed"),
    ("p", columnar(pa.table({"text": ["a", None, "d"]})), "row 2: .* not a string"),
  ],
  ids=["wide", "open quote", "null"],
)
def test_a_bad_row_is_skipped_only_on_request(name, data, message):
  with pytest.raises(snmjax.Error, match=message):
    documents(put(name, data))
  assert documents(name, skip_bad=True) == ["a", "d"]


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.parquet.gz", "stream"])
@hypothesis.settings(derandomize=True, deadline=None, max_examples=40)
@hypothesis.given(data=st.data())
def test_damage_gives_records_or_our_error(tmp_path_factory, name, data):
  damaged = data.draw(damage.damaged(FILES[name][0]))
  with contextlib.suppress(snmjax.Error):
    found = documents(put(tmp_path_factory.getbasetemp() / name, damaged))
    assert all(isinstance(text, str) for text in found)


def test_a_folder_is_resumed_after_a_failure(score):
  put("in/a/x", JSON), put("in/b/x", JSON + b"broken\n"), put("in/README.md", b"# Data")
  assert "in/b/x, line 11" in score("--text=in --out=in/out", 1)[1]
  assert os.listdir("in/out/a") == ["x"] and os.listdir("in/out/b") == []
  done = pathlib.Path("in/out/a/x").read_bytes()
  put("in/out/a/x", b"finished"), put("in/b/x", JSON)
  assert "1 of 2 files" in score("--text=in --out=in/out")[1]
  assert pathlib.Path("in/out/a/x").read_bytes() == b"finished"
  assert pathlib.Path("in/out/b/x").read_bytes() == done
  score("--text=in/a --text=in/b --out=memory://scored")
  assert fsspec.filesystem("memory").cat_file("/scored/b/x") == done
  fsspec.filesystem("memory").rm("/scored", recursive=True)


@pytest.mark.parametrize(
  ("flags", "message"),
  [
    ("--text=in --out=in", "would be overwritten"),
    ("--text=in/a.csv --out=./in/", "would be overwritten"),
    ("--text=in/a.csv --text=in/a.csv --out=out", "given twice"),
    ("--text=in --out=m", "not a folder"),
    ("--out=out", "is a pipe"),
    ("--text=in --text=in", "--out"),
  ],
)
def test_an_output_needs_a_place_of_its_own(score, flags, message):
  put("in/a.csv", delimited(ROWS))
  assert message in score(flags, 1)[1]
  assert pathlib.Path("in/a.csv").read_bytes() == delimited(ROWS)


def test_plain_text_gets_a_file_of_its_scores(capsys):
  put("in/a.txt.gz", gzip.compress(b"w0 w1\n\nw2\n"))
  assert main(["score", "--model=m", "--text=in", "--out=out"]) == 0
  got = gzip.decompress(pathlib.Path("out/a.txt.gz").read_bytes()).split()
  want = helpers.trained("kn5").score(["w0 w1", "", "w2"])
  np.testing.assert_allclose(list(map(float, got)), want, atol=1e-6)
