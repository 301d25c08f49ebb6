"""Derive the float32 coefficients in `smnp_jax/model/normal.py`, and print their errors."""

import numpy as np
from scipy import special


def fit_rational(x, y, tolerance, top, bottom):
    """Fit y ≈ P(x) / Q(x) with Q(0) = 1, minimising the largest error in units of `tolerance`."""
    basis = np.hstack([np.vander(x, top + 1), -y[:, None] * np.vander(x, bottom + 1)[:, :-1]])
    q, lawson, best = np.ones_like(x), np.ones_like(x), (np.inf, None, None)
    for round_ in range(300):
        weight = np.sqrt(lawson) / (tolerance * np.abs(q))
        system = basis * weight[:, None]
        norms = np.linalg.norm(system, axis=0)
        solution = np.linalg.lstsq(system / norms, y * weight, rcond=None)[0] / norms
        numerator, denominator = solution[: top + 1], np.append(solution[top + 1 :], 1.0)
        q = np.polyval(denominator, x)
        error = np.abs(np.polyval(numerator, x) / q - y) / tolerance
        best = min(best, (error.max(), numerator, denominator), key=lambda item: item[0])
        if round_ > 20:
            lawson = lawson * error / np.mean(lawson * error)
    return best


def show(name, error, numerator, denominator):
    print(f"# {name}: largest error {error:.1e}")
    for part, values in (("TOP", numerator), ("BOTTOM", denominator)):
        print(f"_{name}_{part} = ({', '.join(f'{value:.9e}' for value in values)})")


if __name__ == "__main__":
    x = np.expm1(np.linspace(0, np.log(1e6), 4000))
    mills = 0.5 * special.erfcx(x / np.sqrt(2))
    show("TAIL", *fit_rational(x, mills, mills, 4, 5))
    t = np.geomspace(np.sqrt(2 * np.log(2)), 1e4, 4000)
    show("QUANTILE", *fit_rational(t, t + special.ndtri_exp(-0.5 * t**2), t, 4, 5))
