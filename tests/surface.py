"""The public API as text. Run this file to add a module's new names to `tests/api`."""

import importlib
import inspect
import sys
from pathlib import Path

import attrs

PINS = Path(__file__).parent / "api"


def signature(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # An exception that adds nothing to its builtin
        return ""
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


def public(module):
    """Yield the qualified name of all that a module exports, and of the members of its classes."""
    for name in sorted(module.__all__):
        yield name, (item := getattr(module, name))
        if inspect.isclass(item):
            own = (vars(c) for c in item.__mro__ if c.__module__.startswith("morfunc"))
            fields = [field.name for field in attrs.fields(item)] if attrs.has(item) else []
            for member in sorted(set(fields).union(*own)):
                if not member.startswith("_"):
                    yield f"{name}.{member}", getattr(item, member, None)


def describe(name, item):
    if inspect.isclass(item) and issubclass(item, BaseException):
        return f"{name}: {', '.join(base.__name__ for base in item.__bases__)}"
    constructed = inspect.isclass(item) and not getattr(item, "_is_protocol", False)
    return name + (
        signature(item) if constructed or (inspect.isroutine(item) and callable(item)) else ""
    )


def lines(module):
    return [describe(*pair) for pair in public(importlib.import_module(module))]


if __name__ == "__main__":
    for module in sys.argv[1:]:
        (PINS / f"{module}.txt").write_text("".join(f"{line}\n" for line in lines(module)), "utf-8")
