"""Random stable systems with known poles, and their responses by plain linear algebra."""

import numpy as np
import scipy.linalg


def random_system(seed, order, outputs, inputs):
    """Return A, B, C, D with distinct poles between 1 and 10 rad/s, in a random basis."""
    rng = np.random.default_rng(seed)
    pairs = rng.integers(max(order // 2 - 1, 0), order // 2 + 1)
    heights = 1 + 9 * (np.arange(pairs) + rng.uniform(0.2, 0.8, pairs)) / max(pairs, 1)
    blocks = [w * np.array([[-z, 1], [-1, -z]]) for w in heights for z in [rng.uniform(0.02, 0.1)]]
    blocks += [[[-(3.0**k) * rng.uniform(0.7, 1)]] for k in range(order - 2 * pairs)]
    turn = np.linalg.qr(rng.standard_normal((order, order)))[0]
    b, c = (
        rng.uniform(0.5, 1.5, shape) * rng.choice([-1, 1], shape)
        for shape in [(order, inputs), (outputs, order)]
    )
    a = turn @ scipy.linalg.block_diag(*blocks) @ turn.T
    return a, turn @ b, c @ turn.T, rng.standard_normal((outputs, inputs))


def response(parts, s):
    a, b, c, d = parts[:4]
    return c @ np.linalg.solve(s[:, None, None] * np.eye(len(a)) - a, b[None]) + d


def impulses(parts, steps):
    a, b, c, d = parts[:4]
    found = [d]
    for _ in range(steps - 1):
        found.append(c @ b)
        b = a @ b
    return np.array(found)


def sampled(parts, dt):
    return scipy.linalg.expm(dt * parts[0]), *parts[1:]


def noisy(values, level, seed=0):
    noise = np.random.default_rng(seed).standard_normal((2, *values.shape))
    noise = noise[0] + 1j * noise[1] if np.iscomplexobj(values) else noise[0]
    return values + level * rms(values) * noise / rms(noise)


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2))


def distance(found, expected):
    return rms(found.reshape(expected.shape) - expected) / rms(expected)
