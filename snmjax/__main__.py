"""The console script, and `python -m snmjax`."""

import gc


def run(*first: str) -> None:
  # Importing makes many objects and no garbage; collecting as usual only slows it.
  gc.set_threshold(200_000)
  from snmjax.cli import main

  main.run(*first)


if __name__ == "__main__":
  run()
