"""POD and orthonormalization against pyMOR, on the same 100,801 × 256 array."""

import numpy as np
import peer
import report
from pymor.algorithms.chol_qr import shifted_chol_qr
from pymor.algorithms.pod import pod

import morfunc as mf

#: 219 of these lie above 1e-12.
VALUES = np.logspace(0, -14, 256)


def orthogonality(basis, product):
    return abs(basis.T @ (product @ basis) - np.eye(basis.shape[1])).max()


def main():
    report.header("pymor")
    product = mf.problems.thermal_block(blocks=(1, 1), resolution=224).product
    matrix, their_product = product.matrix, peer.operator(product)
    rng = np.random.default_rng(0)
    gaussian = np.asfortranarray(rng.standard_normal((matrix.shape[0], 256)))
    left, right = np.linalg.qr(gaussian)[0], np.linalg.qr(rng.standard_normal((256, 256)))[0]
    array = np.asfortranarray(left * VALUES @ right)

    def both(array):
        return their_product.source.from_numpy(array), mf.vectors(array)

    theirs, ours = both(array)
    rivals = (
        lambda: pod(theirs, their_product, modes=10),
        lambda: mf.linalg.pod(ours, size=10, product=product),
    )
    report.ratio("POD, 10 modes, H¹", *report.race(*rivals, rounds=7), 1)
    deviation = abs(rivals[1]().singular_values / rivals[0]()[1] - 1).max()
    report.check("  singular values", f"agree to {deviation:.0e}", deviation < 1e-12)

    rivals = (
        lambda: pod(theirs, rtol=1e-12, method="scipy_svd"),
        lambda: mf.linalg.pod(ours, rtol=1e-12),
    )
    report.ratio("POD, all values above 1e-12", *report.race(*rivals), 1)
    found = rivals[0]()[1], rivals[1]().singular_values
    errors = [abs(values / VALUES[: len(values)] - 1).max() for values in found]
    text = f"pyMOR {errors[0]:.0e}   morfunc {errors[1]:.0e}"
    report.check("  worst of the 219 values", text, len(found[1]) == 219 and errors[1] < 1e-4)

    for name, block in (("random", gaussian[:, :128]), ("condition 1e7", array[:, :128])):
        theirs, ours = both(block)
        rivals = (
            lambda theirs=theirs: shifted_chol_qr(theirs, their_product),
            lambda ours=ours: mf.linalg.orthonormalize(ours, product=product),
        )
        report.ratio(f"orthonormalize 128, H¹, {name}", *report.race(*rivals), 2.5)
        errors = [orthogonality(rival().to_numpy(), matrix) for rival in rivals]
        text = f"pyMOR {errors[0]:.0e}   morfunc {errors[1]:.0e}"
        report.check("  loss of orthogonality", text, errors[1] < 1e-14)
    report.finish()


if __name__ == "__main__":
    main()
