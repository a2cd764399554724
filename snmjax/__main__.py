"""The console script, and `python -m snmjax`."""

import gc
import os


def run(*first: str) -> None:
  # Importing makes many objects and no garbage; collecting as usual only slows it.
  gc.set_threshold(200_000)
  # Otherwise OpenBLAS's idle threads spin for a tenth of a second as NumPy loads.
  os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
  from snmjax.cli import main

  main.run(*first)


if __name__ == "__main__":
  run()
