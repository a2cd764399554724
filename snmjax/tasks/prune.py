"""Makes a model smaller: to a share of its entries, or to a file size."""

import dataclasses
import json
from collections.abc import Callable, Sequence

import numpy as np

from snmjax import progress
from snmjax.errors import Error
from snmjax.formats import stored
from snmjax.models import codebook, family
from snmjax.models.bundle import AnyBundle, Bundle
from snmjax.runtime.resources import Resources

_SIZE_TOLERANCE = 0.005
_MOST_TRIES = 20
# Bounds on what a file's preamble, and each array's entry and padding, add to it.
_FILE_BYTES = 128
_ARRAY_BYTES = 176


def prune(
  model: AnyBundle,
  keep: float | None = None,
  size: int | None = None,
  quantize_bits: int | None = None,
) -> AnyBundle:
  """Returns a model without the entries that matter least. It still sums to one.

  Args:
    model: A back-off, ARPA, SNM or gated model.
    keep: The share of its entries (n-grams, or links) to keep. Unigrams always stay.
    size: In place of `keep`, the most bytes that its file may take.
    quantize_bits: Rounds its values to this many bits, and packs its tables.
  """
  check(keep, size, quantize_bits)
  if (pruner := family.of(model.scorer).pruner) is None:
    raise Error(
      f"A model of the {model.config['family']} family cannot be pruned. Train it with "
      "a lower order or a smaller vocabulary, or prune its ARPA export."
    )
  with Resources().opened() as run:
    worth, rebuild = pruner(run, model.scorer.unpacked(run))
    ranked_L = run.concatenate(worth)
    ranked_L.sort()
    entries = len(ranked_L)
    fewest = entries - int(np.searchsorted(ranked_L, np.float32(np.inf)))

    def best(count: int) -> AnyBundle:
      kept = rebuild(_masks(worth, ranked_L, count), quantize_bits)
      return dataclasses.replace(model, scorer=kept.packed(run, bool(quantize_bits)))

    if size is None:
      count = round((keep or 1) * entries)
      if count < fewest:
        progress.log.warning("That is fewer than the entries that must stay.")
      count = max(count, fewest)
      pruned = best(count)
    else:
      count, pruned = _largest_within(size, best, fewest, entries)
  progress.log.info("Kept %s of %s entries.", f"{count:,}", f"{entries:,}")
  return pruned


def check(keep: float | None, size: int | None, quantize_bits: int | None) -> None:
  """Refuses impossible settings."""
  if keep is not None and size is not None:
    raise Error("Give --keep or --size, not both.")
  if keep is None and size is None and quantize_bits is None:
    raise Error("Say how small: give --keep=0.1, --size=20M or --quantize_bits=8.")
  if keep is not None and not 0 < keep <= 1:
    raise Error(f"--keep is {keep}; give a share above 0 and at most 1, such as 0.1.")
  if size is not None and not size > 0:
    raise Error(f"--size is {size}; give a number of bytes above 0.")
  if quantize_bits is not None and quantize_bits not in range(2, codebook.MAX_BITS + 1):
    raise Error(f"--quantize_bits is {quantize_bits}; give 2 to {codebook.MAX_BITS}.")


def _masks(
  worth: Sequence[np.ndarray], ranked_L: np.ndarray, count: int
) -> list[np.ndarray]:
  """Marks the `count` best links. Ties go to the first."""
  least = ranked_L[-count]
  ties = count - len(ranked_L) + int(np.searchsorted(ranked_L, least, side="right"))
  masks = []
  for worth_L in worth:
    masks.append(worth_L > least)
    tied_N = np.flatnonzero(worth_L == least)[:ties]
    masks[-1][tied_N] = True
    ties -= len(tied_N)
  return masks


def _file_size(model: Bundle) -> int:
  """Returns a close upper bound, without writing the file."""
  root, found = stored.flatten(model)
  header = json.dumps(root, separators=(",", ":"))
  return _FILE_BYTES + len(header) + sum(a.nbytes + _ARRAY_BYTES for a in found)


def _largest_within(
  size: int, best: Callable[[int], AnyBundle], fewest: int, entries: int
) -> tuple[int, AnyBundle]:
  """Searches by secants, within a bracket: size is nearly linear in the entries."""
  low, high, fitting = fewest, entries + 1, best(fewest)
  last_count, last_size = low, _file_size(fitting)
  if last_size > size:
    raise Error(
      f"This model's vocabulary and other fixed parts take {last_size:,} bytes, so it "
      f"cannot fit in {size:,}. Raise --size, or train with text.max_vocab."
    )
  slope, aim = 20.0, size * (1 - _SIZE_TOLERANCE / 2)
  for _ in progress.track(range(_MOST_TRIES), "Fitting the size", "try"):
    if high - low <= 1 or 1 - _SIZE_TOLERANCE <= last_size / size <= 1:
      break
    count = min(last_count + round((aim - last_size) / slope), entries)
    count = count if low < count < high else (low + high) // 2
    found = _file_size(model := best(count))
    if found <= size:
      low, fitting = count, model
    else:
      high = count
    slope = max((found - last_size) / (count - last_count), 0.1)
    last_count, last_size = count, found
  return low, fitting
