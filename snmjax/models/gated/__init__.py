"""The gated SNM: a sum of sparse rows, weighted together by a small network.

Mixing count distributions by a network follows Neubig and Dyer, Generalizing and
Hybridizing Count-based and Neural Language Models, 2016.
"""
