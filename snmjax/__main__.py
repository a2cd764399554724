"""`python -m snmjax`."""

from snmjax.cli import main

if __name__ == "__main__":
  main.run()
