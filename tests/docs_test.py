"""The docs' commands and Python run, and their links lead somewhere."""

import ast
import importlib
import pathlib
import re
import shlex
import shutil

import pytest

import snmjax
from snmjax import config
from snmjax.cli import main, options
from snmjax.experiments import design
from snmjax.models import settings
from tests import docs_runner
from tests.docs_runner import FENCED

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The results' commands are the named experiments, which experiments_test.py runs.
RUN = [page for page in PAGES if page.name != "results.md"]
CONFIGS = sorted(ROOT.glob("configs/**/[!_]*.py"))
PLACEHOLDER = re.compile(r"[A-Z_]{2,}")  # Such as FLAGS.


def named(path):
  return str(path.relative_to(ROOT))


def blocks(page, *languages):
  return [b.code for b in docs_runner.blocks(page) if b.language in languages]


def commands(script):
  """Yields the arguments of each snmjax command, in pipelines too."""
  for line in script.replace("\\\n", " ").splitlines():
    if found := re.search(r"(?:^\s*|[|;&] |python -m )snmjax (.*)", line):
      lexer = shlex.shlex(found[1], posix=True, punctuation_chars=True)
      lexer.whitespace_split = True
      arguments = []
      for word in lexer:
        if set(word) <= set(lexer.punctuation_chars):
          break
        if not PLACEHOLDER.fullmatch(word):
          arguments.append(word)
      yield arguments


def check_command(arguments):
  name, *rest = arguments
  if name in main.KENLM_COMMANDS:
    if rest != ["--help"]:
      importlib.import_module(f"snmjax.cli.{name}").parser().parsed(rest)
    return
  _, values = main.define(name)
  if "--help" in rest:  # It needs no flags, but those that it has must exist.
    rest = [word for word in rest if word != "--help"]
    rest += [
      f"--{flag}=x"
      for flag in values
      if " Required." in values[flag].help
      and not any(word.startswith(f"--{flag}=") for word in rest)
    ]
  options.parse(name, values, rest)
  if "config" in values and not re.fullmatch(r"[A-Z]+|.*\.py", values.config):
    resolve = design.resolve if name == "experiment" else settings.resolve
    resolve(values.config, options.overrides(values))


def check_script(script):
  for arguments in commands(script):
    try:
      check_command(arguments)
    except snmjax.Error as error:
      pytest.fail(f"snmjax {shlex.join(arguments)}: {error}", pytrace=False)


def check_commands(page):
  for script in blocks(page, "sh", ""):
    check_script(script)


def check_python(page):
  for code in blocks(page, "python"):
    try:
      compile(code, "the example", "exec")
    except SyntaxError as error:
      pytest.fail(f"{error}:\n{code}", pytrace=False)
    for name in re.findall(r"(?<![\w.])snmjax\.(\w+)\(", code):
      if name not in snmjax.__all__:
        pytest.fail(f"snmjax has no {name}:\n{code}", pytrace=False)


def anchors(page):
  """Returns the ids that GitHub gives a page's headings."""
  found = []
  for heading in re.findall(r"^#+ (.*)", FENCED.sub("", page), re.MULTILINE):
    words = re.sub(r"\]\(.*?\)", "", heading).lower()
    found.append(re.sub(r"[^\w -]", "", words).replace(" ", "-"))
  repeats = (found[:at].count(anchor) for at, anchor in enumerate(found))
  return {f"{a}-{n}" if n else a for a, n in zip(found, repeats, strict=True)}


def check_links(page, folder=ROOT / "docs"):
  prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", page))
  for link in re.findall(r'(?:\]\(|src=")([^\s)"]+)', prose):
    name, _, anchor = link.partition("#")
    if ":" in name:
      continue
    if not (folder / name).exists():
      pytest.fail(f"{link}: no such file", pytrace=False)
    if anchor:
      target = (folder / name).read_text("utf-8") if name else page
      if anchor not in anchors(target):
        pytest.fail(f"{link}: no such heading", pytrace=False)


@pytest.mark.parametrize("path", PAGES, ids=named)
def test_a_page(path):
  page = path.read_text("utf-8")
  check_commands(page)
  check_python(page)
  check_links(page, path.parent)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
  docs_runner.write_files(folder := tmp_path_factory.mktemp("files"))
  return folder


@pytest.fixture
def folder(files, tmp_path, monkeypatch):
  monkeypatch.chdir(shutil.copytree(files, tmp_path / "page"))
  return pathlib.Path.cwd()


@pytest.mark.parametrize("path", RUN, ids=named)
def test_the_examples_of_a_page_run(path, folder):
  docs_runner.run(path.read_text("utf-8"))


def test_examples_run_in_order_with_pipes_unless_marked(folder):
  docs_runner.run(
    "```sh\necho the | snmjax score --model=model.snm | cut -f1 > score.txt\n```\n"
    "<!-- Not run: it is an example. -->\n```sh\nrm score.txt\n```\n"
    "1. A step:\n\n   ```python\n   score = float(open('score.txt').read())\n   ```\n"
    "```python\nopen('twice.txt', 'w').write(str(2 * score))\n```"
  )
  want = 2 * snmjax.load("model.snm").score("the")[0]
  assert float((folder / "twice.txt").read_text()) == pytest.approx(want, abs=1e-3)


@pytest.mark.parametrize(
  ("language", "code", "message"),
  [
    ("sh", "snmjax info --model=missing.snm", "missing.snm"),
    ("sh", "snmjax info --model=missing.snm | cat && ls\nls", "missing.snm"),
    ("sh", "python script.py", "python: command not found"),
    ("sh", "echo file://localhost/a", "names another machine"),
    ("python", "model.next_words('a', best=3)", "unexpected keyword argument 'best'"),
    ("python", "def get_config():\n  return {'family': 1}", "must define get_config"),
  ],
)
def test_an_example_that_fails_is_found(language, code, message, folder, capfd):
  with pytest.raises(pytest.fail.Exception, match="Line 3") as failure:
    docs_runner.run(f"Text\n```{language}\n{code}\n```")
  assert message in str(failure.value).partition("\n")[0] + capfd.readouterr().err


@pytest.mark.parametrize("path", CONFIGS, ids=named)
def test_the_header_of_a_config(path):
  header = ast.get_docstring(ast.parse(path.read_bytes()))
  check_script(header)
  for link in re.findall(r"docs/[\w.#-]*\w", header):
    check_links(f"[]({link})", ROOT)
  if path.parent.name == "experiments":
    assert f"--config={path.stem}" in next(commands(header))


@pytest.mark.parametrize("name", main.COMMANDS)
def test_the_examples_of_a_help(name):
  command, _ = main.define(name)
  assert {arguments[0] for arguments in commands(command.__doc__)} == {name}
  check_script(command.__doc__)


def test_the_docs_are_there_to_check():
  assert len(PAGES) > 10
  assert len(CONFIGS) == len(config.names()) + len(design.names())


TRAIN = "snmjax train --train=a --out=b"


@pytest.mark.parametrize(
  ("script", "message"),
  [
    ("snmjax trian --train=a", "no command trian"),
    ("snmjax train --train=a", "needs --out"),
    (f"{TRAIN} \\\n  --heldot=c  # continued", "no flag --heldot"),
    ("echo a | snmjax score --model=m --word > out", "no flag --word"),
    (f"{TRAIN} --config=kn6", "no config named kn6"),
    (f"{TRAIN} --config=kn5 --config.classes=3", "no key classes"),
    (f"{TRAIN} --config.order=five FLAGS", "a whole number"),
    ("snmjax experiment --config=kn5 --help", "no config named kn5"),
    ("snmjax experiment --config=compare --config.x=1 --workdir=w", "no key x"),
  ],
)
def test_a_wrong_command_is_found(script, message):
  with pytest.raises(pytest.fail.Exception, match=message):
    check_commands(f"```sh\n{script}\n```")


@pytest.mark.parametrize(
  ("check", "page", "message"),
  [
    (check_python, "```python\nmodel.score([\n```", "never closed"),
    (check_python, "```python\nsnmjax.fit()\n```", "has no fit"),
    (check_links, "[a](missing.md)", "no such file"),
    (check_links, '<img src="missing.png">', "no such file"),
    (check_links, "[a](input.md#missing)", "no such heading"),
    (check_links, "```sh\n# Comment\n```\n[a](#comment)", "no such heading"),
  ],
)
def test_wrong_python_and_links_are_found(check, page, message):
  with pytest.raises(pytest.fail.Exception, match=message):
    check(page)


@pytest.mark.parametrize("name", design.names())
def test_an_experiment_opens_with_figures_of_its_results(name):
  page = (ROOT / "docs/results.md").read_text("utf-8")
  section = page.partition(f"### {name}\n")[2].partition("\n##")[0]
  result = re.search(
    r"Takes \d+ CPU \w+\. Result:(.*?)(\n\n|$)", design.heading(name), re.S
  )
  figures = re.findall(r"\d+\.\d+", result[1])
  assert figures or "CPU seconds" in result[1]
  assert set(figures) <= set(re.findall(r"\d+\.\d+", section))
