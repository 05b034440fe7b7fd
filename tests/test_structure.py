"""Rules on how the source is put together, beside the layers that import-linter checks."""

import ast
import graphlib
import inspect
import re
import types
from pathlib import Path

import pytest

import mbs_model
import mbs_model.sklearn

ROOT = Path(mbs_model.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
}
DOCS = Path(__file__).parents[1] / "docs"
HEIRS = re.findall(r"heirs = .*", (DOCS / "_templates/autosummary/class.rst").read_text())[0]
EXPORTED = [
    member
    for module in (mbs_model, mbs_model.sklearn)
    for name in module.__all__
    if isinstance(member := getattr(module, name), type)
]
FIELDS = bool, int, float, str, tuple, types.MemberDescriptorType  # their text is their type's
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}


def imports(sources):
    """Each module's imports of the others, within functions and for types too."""
    graph = {module: set() for module in sources}
    for module, source in sources.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names} & sources.keys()
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {
                    n if n in sources else node.module for n in names
                } & sources.keys()
    return graph


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name not in NAMED_TUPLE


def underscore_names(source):
    """Those that a module imports or reads as attributes, and those that it defines."""
    used, own = set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            used |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute):
            (used if isinstance(node.ctx, ast.Load) else own).add(node.attr)
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
    return set(filter(is_private, used)), own


def borrowed(sources):
    """The underscore names that each module takes from another."""
    found = {module: underscore_names(source) for module, source in sources.items()}
    ours = set().union(*(own for _, own in found.values()))
    return {module: names for module, (used, own) in found.items() if (names := used & ours - own)}


def test_no_imports_go_round_in_a_circle():
    order = list(graphlib.TopologicalSorter(imports(SOURCES)).static_order())
    assert order.index("mbs_model.errors") < order.index("mbs_model.model")


def test_no_underscore_name_is_used_across_modules():
    assert not borrowed(SOURCES)


def test_both_rules_can_fail():
    circle = {"p.a": "def f():\n    from p import b", "p.b": "from p.a import f"}
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports(circle)).prepare()
    sources = {"p.a": "_f = x._g = x._h = 1", "p.b": "from p.a import _f\nx._g\nx._h = x._h"}
    assert borrowed(sources) == {"p.b": {"_f", "_g"}}


def described(kind, name):
    """Whether the manual shows this member, on the class's page or on that of a base class."""
    for base in kind.__mro__:
        text = base.__doc__ or ""
        if re.search(rf"^ *(\w+, )*{name}(, \w+)*( :.*)?$", text, re.MULTILINE):
            return True  # among its parameters or attributes
        if base is kind and f"``{name}``" in text:
            return True
        member = vars(base).get(name)
        has_text = member is not None and inspect.getdoc(member) and not isinstance(member, FIELDS)
        if has_text and (base in EXPORTED or f'"{kind.__name__}"' in HEIRS):
            return True
    return False


@pytest.mark.parametrize("kind", EXPORTED, ids=lambda kind: kind.__name__)
def test_every_name_on_an_exported_class_is_in_the_manual(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("mbs_model")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    names |= {name for base in ours for name in re.findall(r"self\.(\w+)", inspect.getsource(base))}
    names -= {name for base in kind.__mro__ if base not in ours for name in dir(base)}
    public = [name for name in sorted(names) if not re.match(r"_|set_\w+_request", name)]
    assert [name for name in public if not described(kind, name)] == []
    assert re.search(rf"^   (sklearn\.)?{kind.__name__}$", (DOCS / "api.md").read_text(), re.M)
