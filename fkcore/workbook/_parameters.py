"""Parameters as a reader types them into a notebook."""

from typing import Any

from .._engine.validation import checks


def whole_numbers(namespace: dict[str, Any], names: str) -> None:
    """Make these parameters integers, so that 1e4 will do for 10000. Any other value is refused.

    Parameters
    ----------
    namespace : dict
        A notebook's ``globals()``.
    names : str
        The parameters that count something, with spaces between them.

    Examples
    --------
    >>> from fkcore.workbook import whole_numbers
    >>> particles, steps = 1e4, 25
    >>> whole_numbers(globals(), "particles steps")
    >>> particles
    10000
    """
    for name in names.split():
        if name not in namespace:
            raise NameError(f"{name} is not set. Run the cell of parameters first.")
        namespace[name] = checks.count(name, namespace[name], minimum=0)
