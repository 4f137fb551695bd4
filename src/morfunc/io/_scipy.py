"""Calling SciPy's readers alike in all its versions."""

import inspect
import io
from collections.abc import Callable
from typing import Any


def parsed_by(reader: Callable[..., Any], content: bytes) -> Any:
    """From 1.15 on they can return sparse arrays, and from 1.18 on they warn unless told."""
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(reader).parameters else {}
    return reader(io.BytesIO(content), **options)
