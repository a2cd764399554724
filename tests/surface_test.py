"""All that was released is still there. Additions pass; removals and changes fail."""

import pytest

from tests import surface

RELEASED = surface.released()


def breaks(old, new):
  """Lists the calls that the old parameters took, and the new ones take otherwise."""
  if new is None:
    return ["it cannot be called"]

  def parts(written):
    named = [p for p in written if not p.startswith("*")]
    defaults = {p.partition("=")[0]: p.partition("=")[1:] for p in named}
    placed = written[: written.index("*")] if "*" in written else written
    return defaults, [p.partition("=")[0] for p in placed if p != "**kwargs"]

  (was, was_placed), (now, now_placed) = parts(old), parts(new)
  found = [f"{name} is gone" for name in was if name not in now]
  if "**kwargs" in old and "**kwargs" not in new:
    found.append("**kwargs is gone")
  if now_placed[: len(was_placed)] != was_placed:
    found.append(f"the order is no longer {', '.join(was_placed)}")
  for name, (is_optional, default) in now.items():
    was_optional, old_default = was.get(name, ("=", ""))
    if was_optional and not is_optional:
      found.append(f"{name} is required")
    elif old_default and default != old_default:
      found.append(f"{name} has another default")
  return found


@pytest.mark.parametrize("path", RELEASED["python"])
def test_a_name_takes_the_same_calls(path):
  value = surface.find(path)
  if (old := RELEASED["python"][path]) is not None:
    assert breaks(old, surface.parameters(value)) == []


def test_results_keep_their_fields(tmp_path):
  results = surface.results(tmp_path)
  for name, old in RELEASED["results"].items():
    assert set(old["has"]) <= set(results[name]["has"]), name
    assert old["unpacks"] in (None, results[name]["unpacks"]), name


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_keeps_its_flags(command):
  flags = surface.command_flags(command)
  released = RELEASED["commands"][command]
  for name, old in released.items():
    new = flags[name]
    assert new["type"] == old["type"], name
    assert new["repeats"] >= old["repeats"], name
    # A flag that comes to repeat has a list for its default.
    as_list = [] if old["default"] is None else [old["default"]]
    assert old["required"] or new["default"] in (old["default"], as_list), name
  required = {name for name, flag in flags.items() if flag["required"]}
  assert required <= {name for name, flag in released.items() if flag["required"]}


@pytest.mark.parametrize("name", RELEASED["configs"])
def test_a_config_keeps_its_keys_and_values(name):
  old, new = RELEASED["configs"][name], surface.config_values(name)
  assert {key: new[key] for key in old if key in new} == old


@pytest.mark.parametrize("name", RELEASED["experiments"])
def test_an_experiment_keeps_its_keys(name):
  assert set(RELEASED["experiments"][name]) <= set(surface.experiment_keys(name))


@pytest.mark.parametrize(
  ("new", "want"),
  [
    (lambda a, b=1, *, c=2: 0, []),
    (lambda a=0, b=1, c=2, d=3, **more: 0, []),
    (lambda a, b=1: 0, ["c is gone"]),
    (lambda a, b=2, *, c=2: 0, ["b has another default"]),
    (lambda a, b, *, c=2: 0, ["b is required"]),
    (lambda a, b=1, *, c=2, d: 0, ["d is required"]),
    (lambda a, d=0, b=1, *, c=2: 0, ["the order is no longer a, b"]),
    (lambda a, *, b=1, c=2: 0, ["the order is no longer a, b"]),
    (3, ["it cannot be called"]),
  ],
)
def test_only_an_incompatible_signature_is_found(new, want):
  old = surface.parameters(lambda a, b=1, *, c=2: 0)
  assert breaks(old, surface.parameters(new)) == want
