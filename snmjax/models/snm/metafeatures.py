"""Meta-features: the properties of a link that its adjustment may depend on.

Links that agree on all of them form one *cell*, and share one adjustment. Without word
identities there are few cells, which is what makes training cheap.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from snmjax.counts.builder import Counts
from snmjax.features import fingerprints
from snmjax.features.pattern import Pattern
from snmjax.host import hashing


@dataclasses.dataclass(frozen=True)
class FeatureCounts:
  """The counts of one feature type. `source` is its corpus tag, if it has one."""

  index: int
  pattern: Pattern
  source: int | None
  counts: Counts


class Links(NamedTuple):
  """N links of one table. The counts are those that training may see."""

  of: FeatureCounts
  row_N: np.ndarray
  link_N: np.ndarray
  total_N: np.ndarray  # C_f*
  count_N: np.ndarray  # C_fw

  @classmethod
  def of_rows(cls, of: FeatureCounts, row_R: np.ndarray) -> tuple[np.ndarray, "Links"]:
    """Returns each link's index into row_R, and the links. No other row is read."""
    owner_N, link_N = of.counts.table.links_of(row_R)
    count_N = of.counts.count_L.take(link_N).astype(np.int64)
    total_N = np.bincount(owner_N, count_N).astype(np.int64).take(owner_N)
    return owner_N, cls(of, row_R.take(owner_N), link_N, total_N, count_N)

  @property
  def frequency_N(self) -> np.ndarray:
    return self.count_N / self.total_N


class MetaFeature(NamedTuple):
  """An integer property of links. A count is bucketed; anything else is an identity."""

  values: Callable[[Links], np.ndarray]
  is_count: bool = False


def _feature_identity(links: Links) -> np.ndarray:
  key_N = links.of.counts.table.key_R.take(links.row_N)
  return hashing.fingerprint(key_N, seed=links.of.index) >> np.uint64(32)


def _target(links: Links) -> np.ndarray:
  return links.of.counts.table.word_L.take(links.link_N)


def _is_repeat(links: Links) -> np.ndarray:
  key_N = links.of.counts.table.key_R.take(links.row_N)
  return key_N == fingerprints.context_keys(_target(links)[:, None])


def _feature_diversity(links: Links) -> np.ndarray:
  start_R = links.of.counts.table.start_R
  return start_R.take(links.row_N + 1) - start_R.take(links.row_N)


def _link_diversity(links: Links) -> np.ndarray:
  assert links.of.counts.distinct_L is not None
  return links.of.counts.distinct_L.take(links.link_N)


# Add an entry to define a meta-feature, and name it in a config's meta.groups.
META_FEATURES = {
  "type": MetaFeature(lambda links: np.full(len(links.row_N), links.of.index)),
  "feature": MetaFeature(_feature_identity),
  "target": MetaFeature(_target),
  # Whether the feature is one word, and the target is that word again.
  "repeat": MetaFeature(_is_repeat),
  "feature_count": MetaFeature(lambda links: links.total_N, is_count=True),
  "link_count": MetaFeature(lambda links: links.count_N, is_count=True),
  # How many distinct words follow the feature, and how many precede the link.
  "feature_diversity": MetaFeature(_feature_diversity, is_count=True),
  "link_diversity": MetaFeature(_link_diversity, is_count=True),
}

# Names in a group are added side by side. Each group is then joined with all before it.
SETS = {
  "lexicalized": "feature type feature_count, target, link_count",
  "feature_only": "feature type feature_count",
  "unlexicalized": "type feature_count, link_count",
  "none": "",
}


@dataclasses.dataclass(frozen=True)
class MetaSet:
  """Which meta-features are extracted, and the table that they are hashed into."""

  groups: tuple[tuple[str, ...], ...]
  table_size: int
  two_buckets: bool = True

  @classmethod
  def parse(cls, groups: str, table_size: int, two_buckets: bool = True) -> "MetaSet":
    parsed = tuple(tuple(group.split()) for group in groups.split(","))
    return cls(tuple(filter(None, parsed)), table_size, two_buckets)

  @property
  def names(self) -> list[str]:
    return list(dict.fromkeys(name for group in self.groups for name in group))

  def cells(self, links: Links) -> tuple[np.ndarray, np.ndarray]:
    """Returns each link's cell, and the C cells' values of the M meta-features."""
    columns = []
    for name in self.names:
      value_N = META_FEATURES[name].values(links)
      if META_FEATURES[name].is_count:
        value_N = np.clip(value_N.astype(np.int64, copy=False), 1, 2**32 - 1)
      columns.append(value_N)
    cell_N, first_C = hashing.factorize(hashing.fingerprint(*columns))
    value_CxM = np.stack(
      [column[first_C].astype(np.uint32) for column in columns], axis=1
    )
    return cell_N, value_CxM
