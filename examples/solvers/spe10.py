"""Permeability fields of the SPE10 project (M. Christie and M. Blunt), and a synthetic one.

A field has the shape (nz, ny, nx, 3), with the permeabilities along x, y and z on its last axis.
"""

import codecs
import re
import sys
from pathlib import Path

import numpy as np
import scipy.ndimage

import morfunc as mf

KEYWORDS = ("PERMX", "PERMY", "PERMZ")
#: Model 1 has 100 × 1 × 20 cells, and model 2 has 85 layers of 60 × 220.
MODEL_1, LAYER, LAYERS = (20, 100, 1), (220, 60), 85
MOST = 3 * LAYERS * LAYER[0] * LAYER[1]


def read(*paths):
    """Read model 1, or whole layers of model 2.

    The values of x, y and z come in three files, or in one: under Eclipse's keywords, or one after
    another. Model 1 is turned, so that its long axis is y as in model 2.
    """
    parts = [part for path in paths for part in _sections(Path(path))]
    if len(parts) == 1 and len(parts[0]) % 3 == 0:
        parts = np.split(parts[0], 3)
    counts = [len(part) for part in parts]
    if len(counts) == 3 and len(set(counts)) == 1:
        field = np.column_stack(parts)
        if len(field) == np.prod(MODEL_1):
            return field[:, [1, 0, 2]].reshape(*MODEL_1, 3)
        if len(field) and len(field) % np.prod(LAYER) == 0:
            return field.reshape(-1, *LAYER, 3)
    raise mf.errors.FileFormatError(
        f"expected three sets of 2,000 values, or of a multiple of 13,200, but "
        f"{', '.join(map(str, paths))} hold {counts}"
    )


def synthetic(shape, seed=0):
    """Make a layered log-normal field, ten times less permeable along z. It is no SPE10 data."""
    print(f"The permeability is synthetic, from the seed {seed}.", file=sys.stderr)
    noise = np.random.default_rng(seed).standard_normal(shape)
    smooth = scipy.ndimage.gaussian_filter(noise, (0.5, shape[1] / 25, shape[2] / 25))
    return 10 * np.exp(2 * smooth / smooth.std())[..., None] * [1, 1, 0.1]


def _sections(path):
    try:
        content = path.read_bytes()
    except OSError as error:
        raise mf.errors.FileAccessError(f"cannot read {path}: {error.strerror}") from error
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = re.sub(r"--[^\r\n]*", "", content.decode("utf-16" if wide else "utf-8-sig", "replace"))
    named = dict(re.findall(r"\b(PERM[XYZ])\b([^/]*)/", text.upper()))
    if len(named) != len(re.findall(r"\bPERM[XYZ]\b", text.upper())):
        raise mf.errors.FileFormatError(f"{path}: each keyword must come once, and end with /")
    return [_numbers(part, path) for part in [named[k] for k in KEYWORDS if k in named] or [text]]


def _numbers(text, path):
    values = []
    for word in text.split():
        # Eclipse writes 3*0.5 for three equal values.
        count, _, number = word.rpartition("*")
        try:
            repeats, value = int(count or 1), float(number)
        except ValueError:
            repeats, value = 1, np.nan
        if not 0 < value < np.inf or repeats < 1:
            raise mf.errors.FileFormatError(
                f"{path}: value {len(values) + 1} must be a positive number, got {word[:30]!r}"
            )
        if len(values) + repeats > MOST:
            raise mf.errors.FileFormatError(f"{path} holds more than SPE10's {MOST:,} values")
        values += [value] * repeats
    return np.array(values)
