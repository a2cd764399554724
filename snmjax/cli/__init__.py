"""Flags in, text out. Each command is a module with `define` and `run`."""
