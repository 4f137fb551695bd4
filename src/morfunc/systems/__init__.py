"""Linear systems with inputs and outputs, structures, and their reduction."""

from morfunc.systems.balance.balancing import balanced_truncation
from morfunc.systems.balance.lyapunov import gramians
from morfunc.systems.balance.norms import h2_norm, hankel_values, hinf_norm, peak_gain
from morfunc.systems.balance.spectrum import poles
from morfunc.systems.band.greedy import frequency_greedy
from morfunc.systems.exchange.conversion import convert, to_control, to_scipy
from morfunc.systems.interpolate.moments import moment_matching, project
from morfunc.systems.interpolate.optimal import irka
from morfunc.systems.linear import LinearSystem
from morfunc.systems.second_order import SecondOrderSystem
from morfunc.systems.structures.reduction import craig_bampton, modal_truncation, rayleigh
from morfunc.systems.structures.vibration import Modes, modes

__all__ = [
    "LinearSystem",
    "Modes",
    "SecondOrderSystem",
    "balanced_truncation",
    "convert",
    "craig_bampton",
    "frequency_greedy",
    "gramians",
    "h2_norm",
    "hankel_values",
    "hinf_norm",
    "irka",
    "modal_truncation",
    "modes",
    "moment_matching",
    "peak_gain",
    "poles",
    "project",
    "rayleigh",
    "to_control",
    "to_scipy",
]
