"""Every public name is a promise. Run this file to add new ones to the stored list."""

import inspect
import json
from pathlib import Path

import pytest

import ppdzd_blocks as pz
from ppdzd_blocks import blocks, diagrams

LIST = Path(__file__).with_name("data") / "public_api.json"
PROMISED = json.loads(LIST.read_text("utf-8"))


def arguments(thing):
    """Each argument as "name=default", with * and ** as written. Bare "*" starts the keywords."""
    try:
        signature = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    except (TypeError, ValueError):
        return []
    listed = []
    for p in signature.parameters.values():
        if p.kind is p.KEYWORD_ONLY and not any(text.startswith("*") for text in listed):
            listed.append("*")
        listed.append(str(p.replace(annotation=p.empty)))
    return listed


def surface():
    found = {}
    for module in (pz, blocks, diagrams):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(thing)
            ours = [c for c in getattr(thing, "__mro__", ()) if c.__module__.startswith("ppdzd")]
            if thing is not pz.Block and pz.Block in ours:  # its kernels and hooks are Block's
                ours, hooks = ours[: ours.index(pz.Block)], dir(pz.Block)
            else:
                hooks = ()
            for member in sorted({member for base in ours for member in vars(base)} - {*hooks}):
                if not member.startswith("_") and member.islower():
                    found[f"{path}.{member}"] = arguments(getattr(thing, member, None))
    return found


def by_position(listed):
    stars = [i for i, text in enumerate(listed) if text.startswith("*")]
    return listed[: min(stars, default=len(listed))]


@pytest.fixture(scope="module")
def now():
    return surface()


def test_every_promised_call_still_works(now):
    assert sorted(PROMISED.keys() - now.keys()) == []
    for name, promised in PROMISED.items():
        # An argument that was required may have gained a default.
        offered = [a.partition("=")[0] if a.partition("=")[0] in promised else a for a in now[name]]
        first = by_position(promised)
        assert by_position(offered)[: len(first)] == first, name
        assert {*promised} - {"*"} <= {*offered}, name
        required = [a for a in offered if "=" not in a and not a.startswith("*")]
        assert {*required} <= {*promised}, name


def test_nothing_is_public_by_accident(now):
    assert [name for name in now if now[name] != PROMISED.get(name)] == [], f"run {__file__}"


if __name__ == "__main__":
    test_every_promised_call_still_works(current := surface())
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in current.items())
    LIST.write_text(f"{{\n{lines}\n}}\n", "utf-8")
