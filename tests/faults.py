"""What the tests with broken adapters share."""

import numpy as np
from support import normal, spd

DIM = 6
MATRIX = spd(np.random.default_rng(0), DIM, True) + normal(np.random.default_rng(1), DIM, DIM) / 4


def variant(base, **members):
    return type(f"Broken{base.__name__}", (base,), members)


def single(array):
    return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32).astype(array.dtype)


def cached_on_first_component(method):
    def stale(self, *arguments):
        *rest, mu = arguments
        if getattr(self, "mu", None) is None or self.mu["k"][0] != mu["k"][0]:
            self.mu = mu
        return method(self, *rest, self.mu)

    return stale


def remembered_by_first_component(method):
    def stale(self, *arguments):
        *rest, mu = arguments
        return method(self, *rest, vars(self).setdefault(mu["k"][0], mu))

    return stale
