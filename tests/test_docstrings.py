"""Every public function and class has a numpydoc docstring, whose examples run as written."""

import dataclasses
import doctest
import enum
import inspect
import re
from functools import cached_property
from types import FunctionType

import pytest

import rlm
import rlm.sklearn

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (rlm, rlm.datasets, rlm.manifolds, rlm.plot, rlm.sklearn)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# Users never construct these.
RESULTS = {
    rlm.CPDecomposition,
    rlm.Check,
    rlm.FrechetMean,
    rlm.GeodesicFit,
    rlm.Iteration,
    rlm.LeastSquaresResult,
    rlm.LowRankModel,
    rlm.Posterior,
    rlm.RaceResults,
    rlm.Report,
    rlm.SeriesModel,
    rlm.Status,
    rlm.datasets.PlantedMatrix,
    rlm.datasets.PlantedTensor,
}


def sections(thing):
    """The text under each heading. A method may inherit its docstring; a class may not."""
    text = (
        inspect.cleandoc(thing.__doc__ or "") if inspect.isclass(thing) else inspect.getdoc(thing)
    )
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", text or "", flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def listed(thing, heading):
    """The names in lines such as `a, b : int`. Only `*args` and an enum's members need no type."""
    names = set()
    for line in re.findall(r"^\S.*", sections(thing).get(heading, ""), re.MULTILINE):
        head, _, kind = line.partition(" : ")
        if kind or head.startswith("*") or isinstance(thing, enum.EnumType):
            names.update(name.lstrip("*") for name in head.split(", "))
    return names


def members(cls, kinds):
    """The public ones that rlm defines, in the class or its bases."""
    bases = [base for base in reversed(cls.__mro__) if base.__module__.startswith("rlm.")]
    found = {name: value for base in bases for name, value in vars(base).items()}
    return {k: x for k, x in found.items() if not k.startswith("_") and isinstance(x, kinds)}


def methods(thing):
    kinds = FunctionType, classmethod, staticmethod
    return {k: getattr(thing, k) for k in members(thing, kinds)} if inspect.isclass(thing) else {}


def attributes(cls):
    if issubclass(cls, enum.Enum):
        return set(cls.__members__)
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    names = {*(x.name for x in fields), *inspect.get_annotations(cls)}
    return {x for x in names if not x.startswith("_")} | set(
        members(cls, (property, cached_property))
    )


def faults_of_call(thing):
    signature = inspect.signature(thing)
    taken, given = set(signature.parameters) - {"self"}, listed(thing, "Parameters")
    yield from (f"Parameters lacks {name}" for name in sorted(taken - given))
    yield from (f"Parameters has the unknown {name}" for name in sorted(given - taken))
    returns = not inspect.isclass(thing) and signature.return_annotation is not None
    if returns and "Returns" not in sections(thing):
        yield "no Returns"


def faults(thing):
    if ">>> " not in sections(thing).get("Examples", ""):
        yield "no Examples"
    if thing in RESULTS:
        missing = attributes(thing) - listed(thing, "Attributes")
        yield from (f"Attributes lacks {name}" for name in sorted(missing))
    elif not (inspect.isclass(thing) and issubclass(thing, Warning)):
        yield from faults_of_call(thing)
    # The methods of all manifolds are documented once, on their base class.
    if rlm.manifolds.Manifold not in getattr(thing, "__mro__", ())[1:]:
        for name, method in methods(thing).items():
            yield from (f"{name}: {fault}" for fault in faults_of_call(method))


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_is_complete(name):
    assert list(faults(PUBLIC[name])) == []


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty folder for the examples' files, and no screen for their figures."""
    import matplotlib.pyplot as plt  # here, where the test's warning filter holds

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("name", PUBLIC)
def test_examples_run(name):
    """Each docstring starts with no names, so it must show its imports."""
    thing, output = PUBLIC[name], []
    owners = {name: thing}
    if inspect.isclass(thing):
        inside = methods(thing) | members(thing, (property, cached_property))
        owners |= {f"{name}.{key}": member for key, member in inside.items()}
    runner = doctest.DocTestRunner(verbose=False)
    for title, owner in owners.items():
        test = doctest.DocTestParser().get_doctest(owner.__doc__ or "", {}, title, None, None)
        runner.run(test, out=output.append)
    assert not runner.failures, "".join(output)
