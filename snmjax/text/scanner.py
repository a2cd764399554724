"""Finds the whitespace-separated tokens of a block of bytes."""

from typing import NamedTuple

import numpy as np

from snmjax.host import hashing
from snmjax.host.native import Int, inlined, kernel, load_eight

_SPACE, _NEWLINE = 32, 10  # Every byte up to the space separates tokens.


class Scan(NamedTuple):
  """N tokens on L lines of B bytes."""

  byte_B: np.ndarray
  edge_Nx2: np.ndarray  # Where each token starts and stops.
  key_N: np.ndarray  # Each token's fingerprint.
  line_end_L: np.ndarray  # The number of tokens up to each line's end.

  def spell(self, token_M: np.ndarray) -> bytes:
    """Returns the chosen tokens, one a line."""
    return _spell(self.byte_B, self.edge_Nx2, token_M.astype(np.int64)).tobytes()


def scan(data: bytes) -> Scan:
  """Scans lines that each end in LF."""
  byte_B = np.frombuffer(data, np.uint8)
  edge_Nx2, line_end_L = _find_edges(byte_B)
  return Scan(byte_B, edge_Nx2, _fingerprints(byte_B, edge_Nx2), line_end_L)


@inlined
def token_key(byte_B: np.ndarray, start: Int, stop: Int) -> np.uint64:
  """Returns the fingerprint of byte_B[start:stop], taken eight bytes at a time."""
  state = hashing.extend(0, stop - start)
  while stop - start > 8:
    state = hashing.extend(state, load_eight(byte_B, start))
    start += 8
  if start + 8 <= len(byte_B):
    unused = np.uint64(64 - 8 * (stop - start))
    last = (load_eight(byte_B, start) << unused) >> unused
  else:
    last = np.uint64(0)
    for i in range(start, stop):
      last |= np.uint64(byte_B[i]) << np.uint64(8 * (i - start))
  return hashing.finish(hashing.extend(state, last))


@kernel
def _find_edges(byte_B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
  # Word lengths defeat branch prediction, so always write and only sometimes advance.
  edge = np.empty(len(byte_B) + 2, np.int32)
  line_end = np.empty(len(byte_B) + 1, np.int32)
  edges, lines, was_inside = np.uint64(0), np.uint64(0), False
  for i in range(len(byte_B)):
    inside = byte_B[i] > _SPACE
    edge[edges] = i
    edges += np.uint64(inside != was_inside)
    was_inside = inside
    if byte_B[i] == _NEWLINE:
      line_end[lines] = edges >> np.uint64(1)
      lines += np.uint64(1)
  tokens = np.int64(edges) // 2
  return edge[: 2 * tokens].reshape(tokens, 2), line_end[: np.int64(lines)]


@kernel
def _fingerprints(byte_B: np.ndarray, edge_Nx2: np.ndarray) -> np.ndarray:
  key_N = np.empty(len(edge_Nx2), np.uint64)
  for i in range(len(key_N)):
    key_N[i] = token_key(byte_B, np.int64(edge_Nx2[i, 0]), np.int64(edge_Nx2[i, 1]))
  return key_N


@kernel
def _spell(byte_B: np.ndarray, edge_Nx2: np.ndarray, token_M: np.ndarray) -> np.ndarray:
  size = 0
  for token in token_M:
    size += edge_Nx2[token, 1] - edge_Nx2[token, 0] + 1
  spelled = np.empty(size, np.uint8)
  size = 0
  for token in token_M:
    for i in range(edge_Nx2[token, 0], edge_Nx2[token, 1]):
      spelled[size] = byte_B[i]
      size += 1
    spelled[size] = _NEWLINE
    size += 1
  return spelled
