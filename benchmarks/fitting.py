"""`rational_fit` against scikit-rf's vector fit, and `realize` on a long record.

It reads a measured four-port from the folder that MORFUNC_DATA names, or from shared/data beside
the clone. Our time includes the cross-validation and the making of the system.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import skrf
from report import check, duration, finish, header, race, timed
from skrf.vectorFitting import VectorFitting
from threadpoolctl import threadpool_limits

from morfunc import learn

DATA = Path(os.environ.get("MORFUNC_DATA", Path(__file__).resolve().parents[2] / "shared/data"))
POLES, TARGET = 54, 2


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2))


def peer_fit(network, real, iterations, threads):
    fit = VectorFitting(network)
    fit.max_iterations = iterations
    with warnings.catch_warnings(), threadpool_limits(threads):
        warnings.simplefilter("ignore")
        fit.vector_fit(n_poles_real=real, n_poles_cmplx=(POLES - real) // 2, enforce_dc=False)
    return fit


def peer_error(fit, network):
    ports = range(network.nports)
    values = [[fit.get_model_response(i, j, network.f) for j in ports] for i in ports]
    return rms(np.moveaxis(values, -1, 0) - network.s)


def best_setting(network):
    """Return the quickest setting that comes within 2 % of the error that the peer converges to."""
    goal = 1.02 * peer_error(peer_fit(network, 2, 100, 1), network)
    times = {}
    for real in (0, 2):
        for iterations in (6, 9, 12, 15, 18, 24, 40):
            if peer_error(peer_fit(network, real, iterations, 1), network) <= goal:
                for threads in {1, os.cpu_count()}:
                    setting = real, iterations, threads
                    times[setting] = timed(lambda s=setting: peer_fit(network, *s))[0]
                break
    return min(times, key=times.get)


def four_port():
    network = skrf.Network(str(DATA / "touchstone/Agilent_E5071B.s4p"))
    s, setting = 2j * np.pi * network.f, best_setting(network)
    theirs = peer_error(peer_fit(network, *setting), network)
    ours = rms(learn.rational_fit(network, size=POLES).transfer(s) - network.s)
    check("RMS error, 54 poles", f"scikit-rf {theirs:.2e}   morfunc {ours:.2e}", ours <= theirs)
    whole, early, own = race(
        lambda: peer_fit(network, 2, 100, setting[2]),
        lambda: peer_fit(network, *setting),
        lambda: learn.rational_fit(network, size=POLES),
        rounds=3,
    )
    for name, time, target in [
        ("fit, scikit-rf until it converges", whole, TARGET),
        (f"fit, scikit-rf stopped after {setting[1]} iterations", early, TARGET),
    ]:
        text = f"scikit-rf {duration(time):>8}   morfunc {duration(own):>8}   {time / own:5.1f}×"
        check(name, f"{text}  (target {target}×)", time >= target * own)
    seconds, plant = timed(lambda: learn.rational_fit(network, size=POLES, passive=True))
    error = rms(plant.transfer(s) - network.s)
    met = learn.is_passive(plant) and error <= 2 * ours
    check("passive fit", f"{duration(seconds)}, error {error:.2e}", met)


def long_record():
    k = np.arange(100_000)
    noise = 0.01 * np.random.default_rng(0).standard_normal(len(k))
    seconds, plant = timed(lambda: learn.realize(np.cos(0.1 * k) * 0.9999**k + noise, 1))
    check("realize, 100,000 steps", f"{duration(seconds)}, {plant.size} states", plant.size == 2)


if __name__ == "__main__":
    header("scikit-rf")
    four_port()
    long_record()
    finish()
