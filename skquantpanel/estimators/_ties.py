"""The doubt that tied responses cast on any standard error built from a density."""

from .._panel.ids import show_some

#: Ties matter once this share of the rows, beyond those that any vertex fits, lies on the fit.
TIED_SHARE = 0.05


def tie_problems(quantiles: list[float], remedy: str = "Use cov_type='bootstrap'.") -> list[str]:
    """Return the doubt to raise about quantiles whose fit passes through many tied rows."""
    if not quantiles:
        return []
    return [
        f"At quantile {show_some(quantiles)} many rows lie exactly on the fit, as with counts or "
        "a mass of equal values, so the residuals have no density there and these standard errors "
        f"are not reliable. {remedy}"
    ]
