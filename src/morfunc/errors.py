"""The exceptions. Each is a `MorfuncError` and also the builtin that a caller would expect."""

from numpy.linalg import LinAlgError

__all__ = [
    "AbilityError",
    "CertificationError",
    "ConvergenceError",
    "FileAccessError",
    "FileFormatError",
    "InputError",
    "InputTypeError",
    "MissingFileError",
    "MissingPackageError",
    "MorfuncError",
    "MorfuncWarning",
    "OutOfRangeError",
    "ParallelError",
    "SolverError",
    "UnknownNameError",
]


class MorfuncError(Exception):
    """Base of every error that morfunc raises on purpose."""


class InputError(MorfuncError, ValueError):
    """An argument has the right type but a wrong shape or value."""


class InputTypeError(MorfuncError, TypeError):
    """An argument is not the kind of thing that was expected."""


class OutOfRangeError(InputError, IndexError):
    """An index lies past the end."""


class UnknownNameError(InputError, KeyError):
    """A parameter or variable of this name does not exist."""

    def __str__(self) -> str:
        # KeyError would show the message in quotes.
        return Exception.__str__(self)


class AbilityError(InputTypeError):
    """An algorithm needs an optional protocol that the object does not implement."""


class SolverError(MorfuncError, LinAlgError, RuntimeError):
    """A matrix is singular, or an iteration did not converge."""


class ConvergenceError(SolverError):
    """Newton's method failed. `residuals` holds the norm of the residual at each iterate."""

    def __init__(self, message: str, residuals: tuple[float, ...] = ()) -> None:
        super().__init__(message)
        self.residuals = residuals


class CertificationError(InputError):
    """No valid error bound exists for this model or this parameter."""


class FileFormatError(InputError):
    """A file is damaged, ambiguous, or in a format that cannot be read."""


class FileAccessError(MorfuncError, OSError):
    """The operating system refused to open or read a file."""


class MissingFileError(FileAccessError, FileNotFoundError):
    """A file does not exist."""


class ParallelError(MorfuncError, RuntimeError):
    """Another process has left, or has failed with an error that cannot be passed on as it is."""


class MissingPackageError(MorfuncError, ImportError):
    """An optional package is not installed."""


class MorfuncWarning(UserWarning):
    """The result is right, but slower or weaker than the caller may expect."""
