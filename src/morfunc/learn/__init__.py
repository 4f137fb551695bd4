"""Reduced models from data alone, for solvers that show no matrices."""

from morfunc.learn.dynamics.decomposition import dmd
from morfunc.learn.inference.fit import operator_inference
from morfunc.learn.rational.era import realize
from morfunc.learn.rational.fit import rational_fit
from morfunc.learn.rational.passivity import is_passive
from morfunc.learn.regression.build import surrogate

__all__ = ["dmd", "is_passive", "operator_inference", "rational_fit", "realize", "surrogate"]
