"""Greedy search, sweep and single solve against pyMOR, on the same matrices.

3 × 2 thermal block, 20,201 unknowns, 4,096 training parameters, 32 vectors. pyMOR runs with both
of its coercive reductors, and the faster one counts.
"""

import statistics
import tracemalloc

import numpy as np
import peer
import report
from pymor.algorithms.greedy import rb_greedy
from pymor.reductors.coercive import CoerciveRBReductor, SimpleCoerciveRBReductor

import morfunc as mf

SIZE = 32


def problem():
    """Build the model anew, so that no run inherits a factorization from another."""
    return mf.problems.thermal_block(blocks=(3, 2), resolution=100)


def our_greedy():
    fom = problem()
    training = fom.parameters.grid(4)
    product = fom.product.matrix

    def run():
        # A fresh product, since its factorization belongs in the time.
        model = fom.with_(product=product, coercivity=fom.coercivity)
        return mf.greedy(model, training, size=SIZE, progress=False)

    return report.timed(run)


def their_greedy(reductor):
    fom = problem()
    model, product, coercivity = peer.thermal_block(fom)
    training = [model.parameters.parse(row) for row in fom.parameters.grid(4).to_numpy()]

    def run():
        reduction = reductor(
            model, product=product, coercivity_estimator=coercivity, check_orthonormality=False
        )
        return rb_greedy(model, reduction, training, max_extensions=SIZE)

    return report.timed(run)


def main():
    report.header("pymor")
    ours, theirs = [our_greedy() for _ in range(2)], []
    for reductor in (CoerciveRBReductor, SimpleCoerciveRBReductor):
        theirs.append(their_greedy(reductor))
        ours += [our_greedy() for _ in range(2)]
    rom = ours[0][1]
    peers = [result["rom"] for _, result in theirs]
    their_time, our_time = min(t for t, _ in theirs), statistics.median(t for t, _ in ours)
    report.ratio("certified greedy", their_time, our_time, 20)

    # Ties between symmetric parameters may be broken differently, so the bases can differ.
    mine, other = rom.history.errors[SIZE - 1], theirs[0][1]["max_errs"][SIZE - 1]
    text = f"pyMOR {other:.2e}   morfunc {mine:.2e}"
    report.check("  largest bound before the last step", text, mine <= 1.5 * other)

    samples = rom.parameters.random(100_000)
    values = samples[:2000].to_numpy()
    parsed = [peers[0].parameters.parse(row) for row in values]
    lists = values.tolist()

    def bounding(model):
        return lambda: [model.compute(solution_error_estimate=True, mu=mu) for mu in parsed]

    def solving(model, mus):
        return lambda: [model.solve(mu) for mu in mus]

    *slow, fast = report.race(*map(bounding, peers), lambda: mf.sweep(rom, samples, progress=False))
    report.ratio("solve and bound, per parameter", min(slow) / len(parsed), fast / len(samples), 40)
    slow, fast = report.race(solving(peers[0], parsed), solving(rom, lists), rounds=9)
    report.ratio("one solve", slow / len(parsed), fast / len(lists), 8)

    tracemalloc.start()
    result = mf.sweep(rom, rom.parameters.random(1_000_000), progress=False)
    beyond = (tracemalloc.get_traced_memory()[1] - 2 * result.estimates.nbytes) / 1e6
    tracemalloc.stop()
    text = f"{beyond:.0f} MB beyond the results, samples included  (target 300 MB)"
    report.check("a million parameters", text, beyond < 300 and np.all(result.estimates > 0))
    report.finish()


if __name__ == "__main__":
    main()
