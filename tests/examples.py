"""Every public call that can run long, with the arguments of the example in its docstring."""

import dataclasses
import doctest
import inspect
from unittest import mock

import numpy as np

import fkcore as fk

CALLS = [
    name
    for name in fk.__all__
    if inspect.isfunction(call := getattr(fk, name))
    and "executor" in inspect.signature(call).parameters
]


class _Called(Exception):
    pass


def example_of(name, replicates, relative_error):
    """The call, its arguments and its options, with these two sizes where they apply."""
    call, namespace = getattr(fk, name), {}
    with mock.patch.object(fk, name, side_effect=_Called) as spy:
        for example in doctest.DocTestParser().get_examples(call.__doc__):
            try:
                exec(example.source, namespace)
            except _Called:
                break
    arguments, options = spy.call_args
    if "replicates" in inspect.signature(call).parameters:
        options["replicates"] = replicates
    if "relative_error" in options:
        options["relative_error"] = relative_error
    return call, arguments, options


def numbers(result):
    """Every number in a result, however deep."""
    if dataclasses.is_dataclass(result):
        result = [getattr(result, field.name) for field in dataclasses.fields(result)]
    if isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, list | tuple):
        return b"".join(map(numbers, result))
    return np.asarray(result).tobytes() if isinstance(result, np.ndarray | float | int) else b""
