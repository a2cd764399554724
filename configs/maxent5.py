"""MaxEnt 5-gram, trained by sampled softmax (Chen et al., Section 3.3)."""

from ml_collections import ConfigDict

from snmjax.config import shared_keys


def get_config() -> ConfigDict:
  config = shared_keys("maxent", order=5)
  config.extractors = ""  # Features besides the n-grams, in the form that SNM reads.
  config.skip_value = 0.3  # Of those features. A smaller one damps their weights.
  config.classes = 0  # Factors the model into this many word classes.
  config.cutoff = {"ngrams": 1, "skips": 1}  # A rarer link has no weight.
  config.penalty = {"l1": 0.3, "l2": 0.15}
  config.fit = {
    "loss": "sampled_softmax",  # Or nce, importance, or softmax, which is exact.
    "samples": 100,  # Noise words an event.
    "optimizer": "auto",  # Or adagrad, sgd or lbfgs.
    "learning_rate": 4.0,
    "decay": 0.7,  # Multiplies the learning rate after each epoch.
    "accumulator": 16.0,  # Where AdaGrad's sums of squares start.
    "batch_size": 256,
    "shards": 1,  # Each trains alone for an epoch, and then they are averaged.
    "epochs": 6,
    "patience": 2,  # Epochs with no gain on held-out text that end the run.
    "heldout_events": 80_000,  # A larger held-out text is sampled.
  }
  return config
