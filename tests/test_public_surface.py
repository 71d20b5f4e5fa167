"""The released names. No line may leave public_surface.txt, and a signature may only gain."""

import dataclasses
import doctest
import inspect
import pydoc
import re
from collections import Counter
from pathlib import Path

import pytest

import fkcore as fk
from fkcore import plots, workbook

PINNED = Path(__file__).with_name("public_surface.txt")
NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (fk, fk.exact, plots, workbook)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
RESULTS = {
    kind
    for call in filter(inspect.isfunction, NAMES.values())
    if inspect.isclass(kind := inspect.signature(call).return_annotation)
    and kind.__module__.startswith("fkcore")
} - {fk.FeynmanKac}


def signature(function):
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(bare))


def members(name, kind):
    """The lines for a class's public attributes and methods."""
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    inherited = set() if kind is fk.Estimate or not issubclass(kind, fk.Estimate) else OF_ESTIMATE
    built_in = {*(dir(tuple) if issubclass(kind, tuple) else ()), *dir(Warning)}
    for member in sorted({*fields, *dir(kind)} - inherited - built_in):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield f"{name}.{member}{signature(value) if inspect.isfunction(value) else ''}"


OF_ESTIMATE = {*dir(fk.Estimate), *fk.Estimate.__dataclass_fields__}


def surface():
    for name, value in NAMES.items():
        if inspect.isfunction(value):
            result = inspect.signature(value).return_annotation
            kind = " -> Estimate" if result in RESULTS and issubclass(result, fk.Estimate) else ""
            yield f"{name}{signature(value)}{kind}"
            if result in RESULTS - {fk.Estimate, fk.Population}:
                yield from members(f"{name}()", result)
        elif inspect.isclass(value) and value in RESULTS - {fk.Estimate, fk.Population}:
            yield name  # its members are listed under the calls that return it
        elif inspect.isclass(value):
            ours = fk.Estimate, fk.Population, fk.EstimateWarning, fk.HiddenStates
            made_by_users = value not in ours
            yield f"{name}{signature(value) if made_by_users else ''}"
            yield from members(name, value)
        else:
            yield name


def test_names_and_signatures_are_the_released_ones():
    assert sorted(surface()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_every_result_has_a_public_name():
    assert [kind for kind in RESULTS if kind not in NAMES.values()] == []


@pytest.mark.parametrize("name", [name for name in NAMES if inspect.isclass(NAMES[name])])
def test_help_shows_no_private_field(name):
    shown = pydoc.render_doc(NAMES[name], renderer=pydoc.plaintext)
    assert re.findall(r"[ ('](_[a-z]\w*)[:'=,]", shown) == []


def test_a_misspelt_option_is_refused_by_the_calls_own_name():
    with pytest.raises(TypeError, match=r"^normalizer\(\) got an unexpected .* 'worker'"):
        fk.normalizer(None, particles=1, worker=2)


@pytest.mark.parametrize(
    "name", [name for name, value in NAMES.items() if callable(value) and value not in RESULTS]
)
def test_each_has_an_example(name):
    assert doctest.DocTestParser().get_examples(NAMES[name].__doc__)


def test_options_are_keyword_only_with_one_default():
    shared = {"replicates": 1, "rng": None, "resampling": "multinomial", "workers": 1}
    shared |= {"executor": None, "progress": None, "order": None, "keep_paths": False}
    for call in filter(inspect.isfunction, NAMES.values()):
        parameters = inspect.signature(call).parameters
        for option in shared.keys() & parameters.keys():
            assert parameters[option].kind is inspect.Parameter.KEYWORD_ONLY
            compares = (call, option) == (fk.iterated_filtering, "replicates")  # their maxima
            assert compares or parameters[option].default == shared[option]
        if "replicates" in parameters:
            assert {"rng", "workers", "executor", "progress"} <= parameters.keys()


def test_no_two_classes_share_a_name():
    """A checkpoint finds a record's class by its name."""
    sources = [path.read_text(encoding="utf-8") for path in Path(fk.__file__).parent.rglob("*.py")]
    names = Counter(
        name for source in sources for name in re.findall(r"^class (\w+)", source, re.M)
    )
    assert [name for name, count in names.items() if count > 1] == []
