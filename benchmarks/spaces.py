"""What the protocols cost: axpy and POD on the NumPy and the list space, beside bare NumPy.

After section 5.1 of Milk, Rave and Schindler. The POD takes up to 10 modes in the H¹ product.
Times of the two spaces are given as multiples of bare NumPy's.
"""

import timeit

import numpy as np
import report
from scipy.linalg.blas import daxpy, ddot

import morfunc as mf

RESOLUTIONS = (22, 70, 224)
COUNTS = (1, 4, 16, 64, 256)


def list_space(dim):
    return mf.ListSpace(
        dim,
        zero=lambda: np.zeros(dim),
        axpy=lambda a, x, y: daxpy(x, y, a=a),
        inner=ddot,
        dofs=np.take,
        copy=np.copy,
        from_numpy=np.asarray,
    )


class ListMatrix:
    parameters, linear = (), True

    def __init__(self, matrix, space):
        self.matrix, self.source, self.range = matrix, space, space

    def apply(self, u, mu=None):
        return mf.VectorArray(self.range, [self.matrix @ x for x in u.data])


def bare_pod(x, matrix):
    values, vectors = np.linalg.eigh(x.T @ (matrix @ x))
    return (vectors[:, -10:].T @ x.T).T / np.sqrt(values[-10:])


def row(*functions):
    repeats = max(1, int(0.02 / report.timed(functions[0])[0]))
    loops = (lambda f=f: timeit.timeit(f, number=repeats) for f in functions)
    bare, *others = report.race(*loops, rounds=3)
    return f"{report.duration(bare / repeats):>10}" + "".join(f"{t / bare:>8.2f}" for t in others)


def measure(product, count):
    matrix, dim = product.matrix, product.source.dim
    x, y = (np.random.default_rng(seed).standard_normal((count, dim)).T for seed in (0, 1))
    block, single = mf.NumpySpace(dim), list_space(dim)
    u, v = (mf.VectorArray(single, single.from_numpy(array)) for array in (x, y))
    axpy = row(
        lambda: 0.5 * x + y, lambda: block.axpy(0.5, x, y), lambda: single.axpy(0.5, u.data, v.data)
    )
    w = mf.vectors(x)
    pod = row(
        lambda: bare_pod(x, matrix),
        lambda: mf.linalg.pod(w, size=10, product=product),
        lambda: mf.linalg.pod(u, size=10, product=ListMatrix(matrix, single)),
    )
    print(f"{dim:>8,}{count:>8}  {axpy}  {pod}", flush=True)


def main():
    report.header()
    print(f"{'':16}  {'axpy':^26}  {'POD':^26}")
    print(f"{'dim':>8}{'vectors':>8}" + f"  {'bare':>10}{'NumPy':>8}{'list':>8}" * 2)
    for resolution in RESOLUTIONS:
        product = mf.problems.thermal_block(blocks=(1, 1), resolution=resolution).product
        for count in COUNTS:
            measure(product, count)


if __name__ == "__main__":
    main()
