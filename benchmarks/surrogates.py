"""How long a surrogate takes to fit, and to predict at 100,000 parameters."""

import warnings

import numpy as np
from report import check, duration, finish, header, timed

import morfunc as mf

space = mf.ParameterSpace(mf.Parameter("k", 0.5, 2, size=3))
x = np.linspace(0, 1, 2000)[:, None]


def fields(samples):
    a, b, c = samples.to_numpy().T
    return 293 + np.exp(-a * x) * np.sin(3 * b * x) / (1 + c * x)


header()
warnings.simplefilter("ignore", mf.MorfuncWarning)  # A few samples lie just outside the data.
fresh = space.random(100_000, seed=1)
for count in (500, 5000):
    samples = space.sobol(count)
    data = mf.Snapshots(samples, fields(samples))
    fit, rom = timed(lambda data=data: mf.learn.surrogate(data, outputs=data.vectors.data[-1]))
    seconds, result = timed(lambda rom=rom: mf.sweep(rom, fresh))
    error = abs(result.outputs[:1000, 0] - fields(fresh[:1000])[-1]).max()
    text = f"fit {duration(fit)}, 100,000 predictions {duration(seconds)}, error {error:.0e}"
    check(f"{count:,} snapshots", text, seconds < 2 and error < 1e-3)
finish()
