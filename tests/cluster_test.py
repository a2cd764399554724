"""Real worker processes on loopback give the model that one process gives."""

import json
import logging
import os
import signal

import distributed
import fsspec
import numpy as np
import psutil
import pytest

import snmjax
from snmjax import provenance
from snmjax.cli import main
from snmjax.counts import builder, shuffle
from snmjax.runtime import cluster
from snmjax.runtime.run import IN_MEMORY
from tests import helpers


@pytest.fixture(scope="module")
def client():
  with (
    distributed.LocalCluster(
      n_workers=2,
      threads_per_worker=1,
      processes=True,
      host="127.0.0.1",
      dashboard_address=None,
      scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
      silence_logs=logging.CRITICAL,
    ) as workers,
    distributed.Client(workers, set_as_default=False) as client,
  ):
    yield client


@pytest.fixture(autouse=True)
def many_tasks(monkeypatch):
  monkeypatch.setattr(builder, "_CHUNK_RECORDS", 700)
  monkeypatch.setattr(shuffle, "_PARTITION_RECORDS", 500)
  monkeypatch.setattr(shuffle, "_MOST_FILE_TASK_RECORDS", 1000)
  monkeypatch.setattr(cluster, "_SHARED_BYTES", 1000)


def tasks_run(client):
  return client.run(lambda dask_worker: dask_worker.state.executed_count)


@pytest.fixture
def functions_sent(monkeypatch):
  """The names of the functions that go to the workers."""
  names, imap = set(), cluster.Cluster.imap

  def recorded(self, function, items):
    names.add(getattr(function, "func", function).__name__)
    return imap(self, function, items)

  monkeypatch.setattr(cluster.Cluster, "imap", recorded)
  return names


@pytest.mark.parametrize(
  ("name", "overrides", "functions"),
  [
    ("kn5", {}, {"discount_shard"}),
    ("snm5", {}, {"adjust"}),
    ("plre3", {"ranks": (4, 1), "nmf.cells_per_rank": 50}, {"rank_one", "factorized"}),
    ("maxent5", {"fit.shards": 2, "fit.epochs": 2}, {"train_one"}),
  ],
)
def test_a_cluster_gives_the_same_model(
  client, name, overrides, functions, functions_sent, tmp_path
):
  before = tasks_run(client)
  resources = snmjax.Resources(cluster=client.scheduler.address, temp_dir=tmp_path)
  recipe = helpers.TRAIN, helpers.VALID, name, overrides | {"order": 3}
  got = snmjax.train(*recipe, resources=resources).score(helpers.TEST)
  np.testing.assert_array_equal(got, snmjax.train(*recipe).score(helpers.TEST))
  assert functions_sent == {"scatter", "gather", *functions}
  assert all(count > before[worker] for worker, count in tasks_run(client).items())
  assert not list(tmp_path.iterdir())


@pytest.fixture
def files(tmp_path, monkeypatch):
  """Flags for a model and three texts, by paths that mean nothing to a worker."""
  monkeypatch.chdir(tmp_path)
  helpers.trained("kn5").save("model.snm")
  texts = {"a": helpers.TRAIN, "b": ["w1 n\u00e9w", ""], "c": helpers.TEST}
  joined = [line for lines in texts.values() for line in lines]
  for name, lines in (texts | {"all": joined}).items():
    (tmp_path / name).write_text("\n".join([*lines, ""]), "utf-8")
  return ["--model=model.snm", *(f"--text={name}" for name in texts)]


def output(capsys, *arguments):
  assert main.main(arguments) == 0
  return capsys.readouterr().out


@pytest.mark.parametrize("is_shared", [False, True])
def test_many_files_are_scored_in_order(client, files, capsys, is_shared):
  flags = files + [f"--cluster={client.scheduler.address}"] * is_shared
  before = sum(tasks_run(client).values())
  whole = output(capsys, "score", "--words", files[0], "--text=all")
  assert output(capsys, "score", "--words", *flags) == whole

  got = json.loads(output(capsys, "eval", "--json", *flags))
  alone = {
    name: json.loads(output(capsys, "eval", "--json", files[0], f"--text={name}"))
    for name in ("a", "b", "c", "all")
  }
  assert got.pop("files") == [{"text": name} | alone[name] for name in "abc"]
  del alone["all"]["perplexity_interval"]
  assert got == pytest.approx(alone["all"])
  assert sum(tasks_run(client).values()) - before == 6 * is_shared


def test_workers_write_the_files_that_they_score(client, files, capsys, tmp_path):
  before = sum(tasks_run(client).values())
  flags = [*files, f"--cluster={client.scheduler.address}", "--out=scores"]
  for _ in range(2):  # The second run finds them all finished.
    assert output(capsys, "score", *flags) == ""
    assert sum(tasks_run(client).values()) - before == 3
  written = "".join((tmp_path / "scores" / name).read_text() for name in "abc")
  assert written == output(capsys, "score", *files)


def test_what_a_worker_says_reaches_the_user(client, files, capsys, tmp_path):
  (tmp_path / "records").write_text('{"text": "w1"}\n{oops\n')
  flags = ["score", files[0], f"--cluster={client.scheduler.address}", "--field=text"]
  assert main.main([*flags, "--text=records", "--skip_bad"]) == 0
  assert "Skipped 1 of 2 records" in capsys.readouterr().err
  assert main.main([*flags, "--text=records"]) == 1
  assert "records, line 2: this is not JSON" in capsys.readouterr().err
  assert main.main(flags) == 1
  assert "Workers cannot read standard input" in capsys.readouterr().err


def test_a_worker_may_die_midway(client, tmp_path):
  corpus, pattern = helpers.corpus_of(helpers.TRAIN), builder.Pattern.ngram(3)
  honest, marker = builder.word_to_the_left(pattern), tmp_path / "died"

  def fatal(text, event_N):
    if event_N[0] > 1000 and not marker.exists():
      marker.touch()
      os.kill(os.getpid(), signal.SIGKILL)
    return honest(text, event_N)

  with snmjax.Resources(
    cluster=client, shared_dir=f"file://{tmp_path}"
  ).opened() as run:
    got = builder.count(run, pattern, corpus.text, witness=fatal)
  want = builder.count(IN_MEMORY, pattern, corpus.text, witness=honest)
  assert list(tmp_path.iterdir()) == [marker]
  np.testing.assert_equal(vars(got.table), vars(want.table))
  np.testing.assert_array_equal(got.distinct_L, want.distinct_L)
  client.wait_for_workers(2, timeout=120)


@pytest.mark.parametrize("folder", ["memory://private", __file__])
def test_a_folder_that_cannot_be_shared_is_refused(client, folder):
  resources = snmjax.Resources(cluster=client, shared_dir=folder)
  with pytest.raises(snmjax.Error, match="--shared_dir"):
    snmjax.train(helpers.TRAIN, config="kn5", resources=resources)


def test_a_resumable_run_keeps_its_clusters_files(client, tmp_path):
  resources = snmjax.Resources(cluster=client, temp_dir=tmp_path, job="job")
  got = snmjax.train(helpers.TRAIN, config="kn5", resources=resources)
  want = helpers.trained("kn5").score(helpers.TEST)
  np.testing.assert_array_equal(got.score(helpers.TEST), want)
  assert not list(tmp_path.iterdir())


def test_a_worker_with_other_code_is_refused(client, monkeypatch):
  with snmjax.Resources(cluster=client).opened() as run:
    monkeypatch.setattr(provenance, "code_digest", lambda: "newer")
    with pytest.raises(snmjax.Error, match="A worker has another version"):
      list(run.imap(abs, [1]))
  with pytest.raises(snmjax.Error, match=r"worker tcp:\S+ has another version"):
    snmjax.train(["a"], config="kn5", resources=snmjax.Resources(cluster=client))


def test_a_local_cluster_listens_on_loopback_only_and_shares_a_gpu(tmp_path):
  with snmjax.Resources(cluster="local", temp_dir=tmp_path).opened() as run:
    settings = run.cluster.client.run(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE")
    own = psutil.Process()
    hosts = {
      connection.laddr.ip
      for process in [own, *own.children(recursive=True)]
      for connection in process.net_connections()
      if connection.status == psutil.CONN_LISTEN
    }
  assert hosts == {"127.0.0.1"} and set(settings.values()) == {"false"}
  assert not list(tmp_path.iterdir())


def test_text_and_models_may_be_urls(capsys):
  with fsspec.open("memory://bucket/train.txt.gz", "wt", compression="gzip") as file:
    file.write("\n".join(helpers.TRAIN))
  text, out = "memory://bucket/train.txt.gz", "memory://bucket/model.snm"
  assert main.main(["train", f"--train={text}", "--config=kn5", f"--out={out}"]) == 0
  want = helpers.trained("kn5").evaluate(helpers.TRAIN)
  assert snmjax.load(out).evaluate(text) == want
  assert main.main(["info", f"--model={out}"]) == 0
  assert main.main(["eval", f"--model={out}", "--text=memory://bucket/absent"]) == 1
  assert "memory://bucket/absent: no such file" in capsys.readouterr().err


@pytest.mark.parametrize("url", ["memory://bucket/m.arpa.gz", "file://{}/m.arpa"])
def test_an_arpa_file_may_be_a_url(url, capsys, tmp_path):
  url, model = url.format(tmp_path), helpers.trained("kn5")
  model.save(saved := f"file://{tmp_path}/m.snm")
  output(capsys, "export", f"--model={saved}", f"--arpa={url}")
  assert json.loads(output(capsys, "info", f"--model={url}", "--json"))["order"] == 5
  got = snmjax.load(url).score(helpers.TEST)
  np.testing.assert_allclose(got, model.score(helpers.TEST), atol=1e-4)
