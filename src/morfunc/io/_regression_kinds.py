"""The types of node for `morfunc.learn.regression`, as part of the table in `_schema`."""

from typing import Any

from morfunc.io._kinds import Kind, Size, Writer, numbers
from morfunc.learn.regression.foreign import ForeignRegression, Regressor
from morfunc.learn.regression.kernels import Kernel, KernelRegression
from morfunc.learn.regression.model import Predictor, Quantity, Surrogate, Validation
from morfunc.learn.regression.region import Region

_ROW, _TABLE = numbers(1, "f"), numbers(2, "f")


def _write_quantity(quantity: Quantity, writer: Writer) -> dict[str, Any]:
    """Write a foreign regression as the external regressor, and what it is fitted to."""
    fit = quantity.regression
    if isinstance(fit, ForeignRegression):
        return {"regression": (fit.regressor, fit.points, fit.values, fit.probes)}
    return {}


def _quantity(regression: Any, **values: Any) -> Quantity:
    foreign = isinstance(regression, tuple)
    return Quantity(ForeignRegression(*regression) if foreign else regression, **values)


REGRESSION_KINDS: dict[str, Kind] = {
    "sampled region": Kind(Region),
    "radial kernel": Kind(Kernel, {"widths": _ROW}),
    "kernel regression": Kind(
        KernelRegression,
        {"points": _TABLE, "centers": _TABLE, "weights": _TABLE, "trend": _TABLE}
        | {"residuals": _TABLE | None, "amplitudes": _ROW | None},
    ),
    "regressed quantity": Kind(
        Quantity,
        {"regression": KernelRegression | tuple[Regressor, _TABLE, _TABLE, _TABLE]}  # type: ignore[valid-type]
        | {"shape": tuple[Size, ...], "units": numbers(None, "f") | None},
        _quantity,
        _write_quantity,
    ),
    "predictor": Kind(Predictor, {"instants": _ROW | None}),
    "surrogate validation": Kind(Validation, {"errors": _TABLE, "missed": _ROW, "outputs": _TABLE}),
    "regression model": Kind(Surrogate, {"estimator": None}),
}
