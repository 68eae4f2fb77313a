"""The paper's bound on the error of the posterior mean while the coefficients drift."""

import math


def error_bound(
    *,
    window: int,
    forgetting: float,
    drift: float,
    largest_coefficients: float,
    residual: float,
    residual_gain: float,
    drift_gain: float,
    most_precision: float,
    most_floor_shift: float,
    least_information: float,
) -> float:
    """The most that the candidates' posterior mean can lie from the true coefficients (2-norm).

    It is a worst case in standardised units, for seeing what drives the error; it is far wider than
    the errors met in practice.

    Args:
        window: L.
        forgetting: xi.
        drift: delta, the most that the coefficients move in one row.
        largest_coefficients: B, a bound on the norm of the true coefficients.
        residual: E, the level of noise and unmodelled effects.
        residual_gain: phi, which turns residuals into information.
        drift_gain: psi, which turns drift into residuals.
        most_precision: lambda_max, a bound on the shrinkage precision.
        most_floor_shift: rho, a bound on what the information floor adds.
        least_information: epsilon_J, a lower bound on the information matrix's eigenvalues.

    >>> error_bound(window=2, forgetting=1.0, drift=0.5, largest_coefficients=1, residual=1,
    ...     residual_gain=2, drift_gain=2, most_precision=1, most_floor_shift=0, least_information=10)
    0.5
    """
    sizes = drift, largest_coefficients, residual, residual_gain, drift_gain, most_precision, most_floor_shift
    if not (window >= 1 and 0 < forgetting <= 1 and least_information > 0 and all(s >= 0 for s in sizes)):
        raise ValueError(
            "the bound needs window >= 1, 0 < forgetting <= 1, least_information > 0, and no negative size"
        )
    lag = math.sqrt(sum(forgetting**age * age**2 for age in range(window)))  # Gamma_L(xi)
    shrinkage = (most_precision + most_floor_shift) * largest_coefficients
    return (shrinkage + residual_gain * (residual + drift_gain * lag * drift)) / least_information
