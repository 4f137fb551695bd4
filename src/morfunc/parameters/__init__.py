"""Parameters, coefficient expressions, parameter spaces and samples."""
