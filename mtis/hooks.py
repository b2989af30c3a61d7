"""The one door from the lower layers to ``io`` and ``plot``, for methods that users expect on their objects."""

from importlib import import_module
from typing import Any


def call(module: str, function: str, *arguments: Any) -> Any:
    """Call a function of an upper layer, which is loaded only now."""
    return getattr(import_module(f"mtis.{module}"), function)(*arguments)


class Displayed:
    """Shows itself in a notebook through ``mtis.plot.displays``."""

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> dict[str, str]:
        return call("plot.displays", "display", self)
