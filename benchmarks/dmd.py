"""DMD of 300 snapshots with 100,000 entries each, at rank 20, against PyDMD."""

import warnings

import numpy as np
import pydmd
from report import check, duration, finish, header, race, timed

from morfunc import learn

DIM, COUNT, RANK, STEP, NOISE, TARGET = 100_000, 300, 20, 0.05, 1e-3, 8


def snapshots():
    """Return ten damped waves with noise, their times, and their rates."""
    rng, times = np.random.default_rng(0), STEP * np.arange(COUNT)
    rates = -rng.uniform(0, 0.1, RANK // 2) + 1j * np.linspace(1, 19, RANK // 2)
    waves = np.exp(np.outer(rates, times)) * np.geomspace(1, 0.05, RANK // 2)[:, None]
    data = rng.standard_normal((DIM, RANK)) @ np.vstack([waves.real, waves.imag])
    data += NOISE * rng.standard_normal(data.shape)
    return data, times, np.append(rates, rates.conj())


def main():
    header("pydmd")
    warnings.filterwarnings("ignore", module="pydmd")
    data, times, rates = snapshots()

    def error(found):
        return abs(found[:, None] - rates).min(axis=0).max()

    def ours():
        flow = learn.dmd(data, times, size=RANK)
        return flow.rates, flow.modes

    def theirs(method, **options):
        fit = method(svd_rank=RANK, **options).fit(data)
        return np.log(fit.eigs) / STEP, fit.modes

    # Its quickest settings: no amplitudes from all snapshots, and few passes of the sketch.
    # Each fit also finds the condition number of all data, which no option turns off.
    rivals = {
        "DMD": lambda: theirs(pydmd.DMD),
        "RDMD, no power iteration": lambda: theirs(pydmd.RDMD, power_iters=0, seed=0),
    }
    our_error, accurate = error(ours()[0]), {}
    for name, rival in rivals.items():
        seconds, (found, _) = timed(rival)
        print(f"PyDMD's {name:<38} {duration(seconds):>8}, rates off by {error(found):.1e}")
        if error(found) <= 2 * our_error or name == "DMD":
            accurate[name] = seconds, error(found)
    best = min(accurate, key=accurate.get)
    check("error of the rates", f"{our_error:.1e}", our_error <= 2 * accurate[best][1])
    # PyDMD takes too long for many rounds, so it gets the better of two runs.
    slow, (fast,) = min(accurate[best][0], timed(rivals[best])[0]), race(ours, rounds=3)
    text = f"PyDMD {duration(slow):>8}   morfunc {duration(fast):>8}   {slow / fast:5.1f}×"
    check(f"against {best}", f"{text}  (target {TARGET}×)", slow >= TARGET * fast)
    finish()


if __name__ == "__main__":
    main()
