"""Interpolated modified Kneser-Ney 5-gram, as KenLM's lmplz estimates it."""

from ml_collections import ConfigDict

from snmjax.config import shared_keys


def get_config() -> ConfigDict:
  return shared_keys("backoff", order=5)
