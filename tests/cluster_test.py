"""Real worker processes on loopback give the model that one process gives."""

import logging
import os
import signal

import distributed
import fsspec
import numpy as np
import psutil
import pytest

import snmjax
from snmjax import config
from snmjax.cli import main
from snmjax.counts import builder, shuffle
from snmjax.scale import cluster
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


@pytest.mark.parametrize(
  "name", sorted({"kn5", "snm5", "glm5_paper", "plre3"} & set(config.names()))
)
def test_a_cluster_gives_the_same_model(client, name, tmp_path):
  before = tasks_run(client)
  resources = snmjax.Resources(cluster=client.scheduler.address, temp_dir=tmp_path)
  model = snmjax.train(helpers.TRAIN, helpers.VALID, name, resources=resources)
  want = helpers.trained(name).score(helpers.TEST)
  np.testing.assert_array_equal(model.score(helpers.TEST), want)
  assert all(count > before[worker] for worker, count in tasks_run(client).items())
  assert not list(tmp_path.iterdir())


def test_a_worker_may_die_midway(client, tmp_path):
  corpus, pattern = helpers.corpus_of(helpers.TRAIN), builder.Pattern.ngram(3)
  honest, marker = builder.word_to_the_left(pattern), tmp_path / "died"

  def fatal(text, event_N):
    if event_N[0] > 1000 and not marker.exists():
      marker.touch()
      os.kill(os.getpid(), signal.SIGKILL)
    return honest(text, event_N)

  with snmjax.Resources(cluster=client, shared_dir=f"file://{tmp_path}").opened():
    got = builder.count(pattern, corpus.text, witness=fatal)
  want = builder.count(pattern, corpus.text, witness=honest)
  assert list(tmp_path.iterdir()) == [marker]
  np.testing.assert_equal(vars(got.table), vars(want.table))
  np.testing.assert_array_equal(got.distinct_L, want.distinct_L)
  client.wait_for_workers(2, timeout=120)


def test_a_folder_that_workers_cannot_see_is_refused(client):
  resources = snmjax.Resources(cluster=client, shared_dir="memory://private")
  with pytest.raises(snmjax.Error, match="--shared_dir"):
    snmjax.train(helpers.TRAIN, config="kn5", resources=resources)


def test_a_local_cluster_listens_on_loopback_only(tmp_path):
  with snmjax.Resources(cluster="local", temp_dir=tmp_path).opened():
    own = psutil.Process()
    hosts = {
      connection.laddr.ip
      for process in [own, *own.children(recursive=True)]
      for connection in process.net_connections()
      if connection.status == psutil.CONN_LISTEN
    }
  assert hosts == {"127.0.0.1"}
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
