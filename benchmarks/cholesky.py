"""Would a sparse Cholesky package speed up the large thermal block? This times a step's solves.

A step solves once with the operator, and for twelve vectors with the product. The peer is
CHOLMOD, from cvxopt, with its analysis reused and with the better of its two methods for each.
"""

import cvxopt.cholmod
import numpy as np
import report
import scipy.sparse

import morfunc as mf


def converted(matrix):
    lower = scipy.sparse.tril(matrix).tocoo()
    return cvxopt.spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))


def cholmod(matrix, b, supernodal, factorize):
    cvxopt.cholmod.options["supernodal"] = supernodal
    factor = cvxopt.cholmod.symbolic(matrix)
    cvxopt.cholmod.numeric(matrix, factor)

    def run():
        if factorize:
            cvxopt.cholmod.numeric(matrix, factor)
        x = cvxopt.matrix(b)
        cvxopt.cholmod.solve(factor, x)
        return np.array(x)

    return run


if __name__ == "__main__":
    report.header("cvxopt")
    fom = mf.problems.thermal_block(blocks=(4, 3), resolution=300, degree=2)
    mu, load = fom.parameters.random(1)[0], fom.rhs.apply([1]).to_numpy()
    loads = np.asfortranarray(np.random.default_rng(0).random((fom.space.dim, 12)))
    for name, ours, matrix, b in [
        ("a full solve", lambda: fom._solve_often(mu), fom.operator.assemble(mu).matrix, load),
        ("12 Riesz solves", lambda: fom.product.apply_inverse(loads), fom.product.matrix, loads),
    ]:
        peers = [cholmod(converted(matrix), b, method, b is load) for method in (0, 2)]
        u = np.asarray(ours())
        mine, *theirs = report.race(ours, *peers, rounds=3)
        text = f"CHOLMOD {min(theirs):.2f} s   morfunc {mine:.2f} s"
        report.check(name, text, abs(peers[1]() - u).max() <= 1e-8 * abs(u).max())
    report.finish()
