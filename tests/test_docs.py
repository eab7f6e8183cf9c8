import inspect
import re
import typing
from pathlib import Path

import pytest

import jaxrecon as rc
from jaxrecon._base.status import Code, known_status

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for number, code in enumerate(examples(page), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_pages_hold_what_is_public():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    assert {name for name in dir(rc) if not name.startswith("_")} == set(rc.__all__)
    assert sorted(re.findall(r"^::: jaxrecon\.(\w+)$", text, re.M)) == sorted(rc.__all__)


def is_own(thing):
    return str(getattr(thing, "__module__", "")).startswith("jaxrecon")


def public_members():
    """Functions, methods and properties, with their names."""
    for name in rc.__all__:
        thing = getattr(rc, name)
        yield name, thing
        for member in dir(thing) if isinstance(thing, type) else ():
            found = inspect.getattr_static(thing, member)
            found = getattr(found, "fget", None) or getattr(thing, member, None)
            if is_own(found) and callable(found) and member[0] != "_" and member != "minimise":
                yield f"{name}.{member}", found


def test_all_that_is_public_is_described():
    assert [name for name, thing in public_members() if not inspect.getdoc(thing)] == []


def test_each_type_that_is_returned_is_public():
    def own_types(annotation):
        if is_own(annotation):
            yield annotation.__name__
        for part in typing.get_args(annotation):
            yield from own_types(part)

    returned = set()
    for _, thing in public_members():
        notes = getattr(thing, "__annotations__", {})
        fields = [name for name in notes if name[0] != "_"] if isinstance(thing, type) else []
        returned |= {x for key in ("return", *fields) for x in own_types(notes.get(key))}
    assert {"Estimates", "Prediction", "Optimum"} <= returned <= set(rc.__all__)


def test_each_status_has_its_advice():
    text = (ROOT / "docs" / "not-ok.md").read_text("utf-8")
    listed = re.findall(r"^\| `(\w+)` \|", text, re.M)
    assert sorted(listed) == sorted({known_status(code, ()).name for code in Code if code})
