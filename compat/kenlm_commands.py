"""KenLM's commands, forwarded to snmjax."""

import functools

from snmjax.__main__ import run

lmplz = functools.partial(run, "lmplz")
build_binary = functools.partial(run, "build_binary")
query = functools.partial(run, "query")
