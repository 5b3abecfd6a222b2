"""The package's exceptions."""


class SolveError(RuntimeError):
    """A linear solve or a factorisation gave no result that can be used."""


class CheckpointError(RuntimeError):
    """A checkpoint cannot be read, written or resumed. What it held before is unchanged."""


def not_positive_definite() -> SolveError:
    return SolveError(
        "The covariance matrix is not positive definite. Check that the kernel is valid in this "
        "many dimensions and that no factor of it is negative; if so, the noise is too small for "
        "float64, so give sigma a floor or pass `jitter`."
    )


def not_converged(detail: str) -> SolveError:
    return SolveError(
        f"Conjugate gradients did not converge ({detail}). Give sigma a floor or pass `jitter`, "
        "use a larger preconditioner, or raise `max_cg_iterations`."
    )


def too_coarse(error: float) -> SolveError:
    return SolveError(
        f"float32 is too coarse for this matrix: the true residual shows an error of {error:.1g} "
        "in the energy. Use precision='float64'."
    )
