"""What `help` shows of a result: all but its private fields."""

import inspect

_LISTING_FIELDS = {"__init__", "__annotations__", "__dataclass_fields__", "__match_args__"}


class ResultType(type):
    """The metaclass of the results, which are dataclasses."""

    def __dir__(cls) -> list[str]:
        return [name for name in super().__dir__() if name not in _LISTING_FIELDS]

    @property
    def __signature__(cls) -> inspect.Signature:
        _, *fields = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
        return inspect.Signature([field for field in fields if not field.name.startswith("_")])
