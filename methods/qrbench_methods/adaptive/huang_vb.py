from typing import Literal

from qrbench_methods.adaptive.variational_bayes import VariationalBayes


class HuangVb(VariationalBayes):
    """Gives the forecast covariance and R inverse-Wishart laws, and at each cycle alternates between the
    analysis and their updates.

    In each of 10 `iterations`, Pᶠ becomes the mean of `tau` times the nominal one and once Pᵃ + q qᵀ, where
    q is the analysis increment. R becomes the mean of its past, which fades by `rho` a cycle, and once
    e eᵀ + H Pᵃ Hᵀ, where e is the residual. Then the analysis is made again. The paper's example has a `tau`
    of 3 and a `rho` of 1 − e⁻⁴, which is what none means; it recommends 2 to 6, and 0.9 to 1.

    Deviations. R is fitted to its structure, and its entries learn only where both sensors reported. Nothing
    adapts in the first cycles, while the prior rules. The source is for linear systems. Where the problem's
    ensemble has more members than variables and no localisation, its anomalies are reshaped to each new Pᶠ.
    Other nonlinear systems get the extended Kalman filter. The defaults are from the common search.

    Limits. It does not estimate Q: the nominal Pᶠ always comes from the starting value, which the paper says
    must be near the truth. What it gains by moving Pᶠ shows only in its own analyses, and so in the online
    score, not the frozen one. It is skipped where R is known. On a chaotic system with too small a Q, the
    filter can lose track, and R then grows far too large.
    """

    name = "huang-vb"
    revision = 2
    mark = "published"
    source = "Huang, Zhang, Wu, Li and Chambers (2018), IEEE Transactions on Automatic Control 63, 594-601"
    source_checked = (
        "The paper's text, without its displayed equations and figures, and a copy of the MATLAB code for "
        "its example. It is checked against those recursions. Over 200 runs of the paper's table I, with "
        "its settings, the errors are 2.87 m and 3.46 m/s, against the paper's 2.81 and 3.45."
    )
    needs = "Q roughly known; the tangent linear and at most 200 variables, or more members than variables"
    tangent = True
    cost = "one filter pass, with ten analyses a cycle"
    tunable = {"rho": (None, 0.999), "tau": (3.0, 6.0)}  # type: ignore[dict-item]

    rho: float | None = 0.999
    tau: float = 6.0
    form: Literal["huang"] = "huang"
