"""Linear systems with inputs and outputs, structures, and their reduction."""

from morfunc.systems.balancing import balanced_truncation
from morfunc.systems.band import frequency_greedy
from morfunc.systems.conversion import convert, to_control, to_scipy
from morfunc.systems.interpolation import moment_matching, project
from morfunc.systems.linear import LinearSystem
from morfunc.systems.lyapunov import gramians
from morfunc.systems.norms import h2_norm, hankel_values, hinf_norm, peak_gain
from morfunc.systems.optimal import irka
from morfunc.systems.second_order import SecondOrderSystem
from morfunc.systems.spectrum import poles
from morfunc.systems.structures import craig_bampton, modal_truncation, rayleigh
from morfunc.systems.vibration import Modes, modes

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
