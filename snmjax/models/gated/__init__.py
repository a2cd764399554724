"""The gated SNM: a sum of sparse rows, weighted together by a small network.

Mixing count distributions by a network follows Neubig and Dyer, Generalizing and
Hybridizing Count-based and Neural Language Models, 2016.
"""

STORED = {
  "model": "model.Gated",
  "stage": "stage.Stage",
  "floor": "floor.Floor",
  "counted": "counted.Counted",
  "cache": "cache.Cache",
  "network": "network.Network",
  "members": "network.Members",
}
