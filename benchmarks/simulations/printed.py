"""The means and spreads printed in the simulation tables of arXiv 2203.11820."""

from __future__ import annotations

Moments = tuple[float, float]

# By DGP and number of countries: iOLS, then PPML.
GRAVITY: dict[tuple[str, int], tuple[Moments, Moments]] = {
    ("I", 20): ((0.996, 0.139), (1.070, 0.129)),
    ("I", 50): ((0.998, 0.057), (1.028, 0.052)),
    ("I", 100): ((1.001, 0.027), (1.016, 0.026)),
    ("II", 20): ((0.995, 0.129), (1.041, 0.127)),
    ("II", 50): ((0.997, 0.052), (1.016, 0.050)),
    ("II", 100): ((1.001, 0.025), (1.009, 0.025)),
    ("III", 20): ((0.994, 0.146), (1.007, 0.138)),
    ("III", 50): ((0.996, 0.057), (1.001, 0.055)),
    ("III", 100): ((1.001, 0.029), (1.001, 0.028)),
    ("IV", 20): ((0.970, 0.295), (0.930, 0.221)),
    ("IV", 50): ((0.989, 0.129), (0.953, 0.094)),
    ("IV", 100): ((1.000, 0.069), (0.970, 0.051)),
}

# By variant and DGP: β₁ and β₂ of iOLS or i2SLS, then β₁ of PPML. The PPML column under
# endogeneity is an instrumented estimator that this package lacks.
TWO_WAY: dict[tuple[str, str], tuple[Moments, Moments, Moments | None]] = {
    ("baseline", "Poisson"): ((1.009, 0.051), (0.003, 0.039), (0.998, 0.048)),
    ("baseline", "Negbin 1"): ((1.007, 0.064), (0.004, 0.053), (0.994, 0.089)),
    ("baseline", "Negbin 5"): ((1.008, 0.054), (0.002, 0.042), (0.999, 0.059)),
    ("baseline", "Lognormal 1"): ((0.996, 0.039), (0.005, 0.039), (0.996, 0.086)),
    ("baseline", "Lognormal 0"): ((1.006, 0.047), (0.000, 0.046), (0.997, 0.061)),
    ("baseline", "Mixture 1"): ((1.016, 0.090), (0.003, 0.073), (0.996, 0.094)),
    ("baseline", "Mixture 5"): ((1.018, 0.083), (0.004, 0.065), (0.997, 0.066)),
    ("effects", "Poisson"): ((1.008, 0.049), (0.003, 0.039), (0.998, 0.039)),
    ("effects", "Negbin 1"): ((1.006, 0.069), (0.003, 0.061), (0.994, 0.077)),
    ("effects", "Negbin 5"): ((1.008, 0.054), (0.003, 0.045), (0.996, 0.050)),
    ("effects", "Lognormal 1"): ((1.002, 0.051), (0.003, 0.051), (0.993, 0.070)),
    ("effects", "Lognormal 0"): ((1.007, 0.058), (0.000, 0.058), (0.997, 0.059)),
    ("effects", "Mixture 1"): ((1.016, 0.090), (0.002, 0.078), (0.995, 0.085)),
    ("effects", "Mixture 5"): ((1.014, 0.080), (0.003, 0.065), (0.999, 0.060)),
    ("endogenous", "Poisson"): ((1.006, 0.050), (0.001, 0.041), None),
    ("endogenous", "Negbin 1"): ((1.005, 0.072), (0.000, 0.066), None),
    ("endogenous", "Negbin 5"): ((1.005, 0.055), (0.000, 0.047), None),
    ("endogenous", "Lognormal 1"): ((0.998, 0.053), (0.002, 0.053), None),
    ("endogenous", "Lognormal 0"): ((0.992, 0.106), (-0.002, 0.044), None),
    ("endogenous", "Mixture 1"): ((1.013, 0.094), (0.002, 0.082), None),
    ("endogenous", "Mixture 5"): ((1.011, 0.081), (0.001, 0.066), None),
}
