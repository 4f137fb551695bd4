"""Reduce the thermal block, and see how accurate, how well bounded and how fast the result is."""

import time

import morfunc as mf


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


fom = mf.problems.thermal_block(blocks=(2, 2), resolution=100)
rom, offline = timed(mf.greedy, fom, fom.parameters.grid(5), rtol=1e-6)
print(f"{fom.space.dim:,} unknowns reduced to {rom.size} in {offline:.1f} s\n")

print(f"{'conductivities':<26}{'H¹ error':>10}{'bound':>10}")
full = 0
checks = fom.parameters.random(5, seed=1)
for mu in checks:
    u, seconds = timed(fom.solve, mu)
    full += seconds / len(checks)
    error = (u - rom.reconstruct(rom.solve(mu))).norm(fom.product)[0]
    print(f"{mu['diffusion'].round(2)!s:<26}{error:>10.1e}{rom.estimate(mu):>10.1e}")

result, seconds = timed(mf.sweep, rom, fom.parameters.random(1_000_000))
each = seconds / len(result)
print(f"\n{len(result):,} parameters solved and bounded in {seconds:.1f} s")
print(f"mean temperature {result.outputs.min():.4f} to {result.outputs.max():.4f}", end=", ")
print(f"largest error bound {result.estimates.max():.1e}")
print(f"speed-up {full / each:,.0f}× ({full * 1e3:.0f} ms against {each * 1e6:.1f} µs)")
