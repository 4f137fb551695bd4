"""`save` and `load`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from morfunc._base.archive import VERSIONS, read_archive, write_archive
from morfunc._base.checks import describe, supports
from morfunc._base.files import PathLike, as_path, reading
from morfunc.errors import InputError, InputTypeError, MorfuncError, UnknownNameError
from morfunc.models.statement import WrapsModel
from morfunc.protocols import Model


def save(
    rom: Model,
    path: PathLike,
    *,
    basis: bool = True,
    external: Mapping[str, Any] | None = None,
) -> None:
    """Write a model to one ``.npz`` file of arrays and JSON, which every later release can load.

    The file holds no code. It appears whole or not at all; an older one survives a failure.

    Parameters
    ----------
    rom
        A reduced model, with its bounds and history; or a full one, on NumPy vectors. Systems
        with inputs and outputs are models too.
    path
        The file, under just this name.
    basis
        Store the basis too, which only `reconstruct` needs. A solver's vectors are stored as their
        entries, and load as NumPy vectors unless their space is among the `external` objects.
    external
        Names for what cannot be stored: Python functions, and operators, estimators, steppers and
        models of your own. Only the names are written, and `load` takes the objects again.

    Raises
    ------
    InputError
        Before anything is written, with a list of what cannot be stored.
    FileAccessError
        If the system refuses, as when the disk is full, or if the file is write-protected.

    Examples
    --------
    >>> import tempfile
    >>> import morfunc as mf
    >>> fom = mf.problems.thermal_block(blocks=(2, 1), resolution=8)
    >>> rom = mf.greedy(fom, fom.parameters.grid(5), size=3)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mf.save(rom, f"{folder}/block.npz")
    ...     mf.load(f"{folder}/block.npz") == rom
    True
    """
    from morfunc.io._decode import Decoder
    from morfunc.io._encode import Encoder
    from morfunc.io._system_kinds import without_basis

    if not supports(rom, Model):
        raise InputTypeError(f"save takes a model and then a path, got first {describe(rom)}")
    file, supplied = as_path(path), _as_external(external)
    encoder = Encoder(supplied)
    # A user's wrapper may pass `with_` on, and would be lost in the copy.
    if not basis and type(rom) in encoder.names:
        rom = without_basis(rom)
    tree = encoder.encode(rom, "rom" if supports(rom, WrapsModel) else "model")
    if encoder.missing:
        raise InputError(
            f"a file holds no code, so it cannot store {'; nor '.join(encoder.missing.values())}. "
            "Give each a name, as in external={'name': function}, here and to load; for an "
            "interpolated operator of your own, pass the full operator. A coefficient can instead "
            "be written as text, for morfunc.expression"
        )
    try:
        Decoder(encoder.arrays, supplied, VERSIONS["model"]).model(tree)
    except MorfuncError as error:
        raise InputError(f"this model is not saved, as it could not be loaded: {error}") from error
    write_archive(file, "model", {"external": encoder.used, "model": tree}, encoder.arrays)


def load(path: PathLike, *, external: Mapping[str, Any] | None = None) -> Any:
    """Read a model that `save` wrote, in this or any earlier release. Nothing in it is executed.

    Parameters
    ----------
    path
        The file.
    external
        The objects that `save` was given under these names.

    Raises
    ------
    FileAccessError, FileFormatError
        If the file cannot be opened; if it is damaged, too large, or from a newer release.
    UnknownNameError
        If it needs external objects that were not passed. They are listed.

    Examples
    --------
    >>> import tempfile
    >>> import morfunc as mf
    >>> def cube(u, mu):
    ...     return u + u**3
    >>> model = mf.StationaryModel(mf.NonlinearOperator(cube, 1), [10])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mf.save(model, f"{folder}/m.npz", external={"cube": cube})
    ...     mf.load(f"{folder}/m.npz", external={"cube": cube}).solve().to_numpy().round(9)
    array([[2.]])
    """
    from morfunc.io._decode import Decoder

    file, supplied = as_path(path), _as_external(external)
    with reading(file):
        description, arrays = read_archive(file, "model")
        needed = description["external"]
        if lacking := [f"{n!r}, which was {needed[n]}" for n in needed if n not in supplied]:
            raise UnknownNameError(
                f"{file} needs objects that no file can hold: {'; '.join(lacking)}. Pass them by "
                "name, as load(path, external={name: object})"
            )
        objects = {name: supplied[name] for name in needed}
        return Decoder(arrays, objects, description["version"]).model(description["model"])


def _as_external(external: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if external is None:
        return {}
    if not isinstance(external, Mapping) or not all(isinstance(name, str) for name in external):
        raise InputTypeError(f"external must map names to objects, got {describe(external)}")
    return external
