"""The physical groups of a Gmsh file. meshio keeps one group per entity, and one per name."""

from __future__ import annotations

import io
import re
from typing import NamedTuple

import numpy as np

from morfunc.errors import InputError


class Groups(NamedTuple):
    #: By dimension and tag of a group: its name.
    names: dict[tuple[int, int], str]
    #: By dimension and tag of an entity: its groups. Before version 4.1, the elements tell.
    of_entity: dict[tuple[int, int], list[int]]

    @classmethod
    def of(cls, content: bytes) -> Groups:
        rows = re.findall(rb'(\d+)\s+(\d+)\s+"(.*)"', _section(content, b"PhysicalNames"))
        names = {(int(d), int(tag)): name.decode(errors="replace") for d, tag, name in rows}
        try:
            version, binary, width = _section(content, b"MeshFormat").split()[:3]
            entities = _section(content, b"Entities") if version in (b"4", b"4.1") else b""
            return cls(names, _entities(entities, binary == b"1", int(width)) if entities else {})
        except ValueError as error:
            raise InputError(f"its $Entities are damaged: {error}") from error


def _section(content: bytes, name: bytes) -> bytes:
    found = re.search(rb"\$%b\r?\n(.*?)\$End%b" % (name, name), content, re.DOTALL)
    return found[1] if found else b""


def _entities(section: bytes, binary: bool, width: int) -> dict[tuple[int, int], list[int]]:
    stream, words, size = io.BytesIO(section), iter(section.split()), f"u{width}"

    def take(kind: str, count: int) -> list[int]:
        if binary:
            values = np.frombuffer(stream.read(count * np.dtype(kind).itemsize), kind, count)
        else:
            values = np.fromiter(map(float, words), float, count)
        return [] if kind == "f8" else list(map(int, values))

    groups = {}
    for dimension, count in enumerate(take(size, 4)):
        for _ in range(count):
            (tag,), _box = take("i4", 1), take("f8", 6 if dimension else 3)
            # A sign only tells the orientation.
            groups[dimension, tag] = list(map(abs, take("i4", *take(size, 1))))
            if dimension:
                take("i4", *take(size, 1))  # The entities that bound it
    return groups
