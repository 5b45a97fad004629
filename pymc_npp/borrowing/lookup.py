"""Find the normalizer that a borrowing model holds."""

from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import Model
from pymc_npp.model.writing.matching import checked_borrowing
from pymc_npp.normalizer.fitted import Normalizer


@public_call
def normalizer_of(model: Model, *, name: str | None = None) -> Normalizer:
    """Return the C(a0) of a borrowing model, to save, to export or to use again.

    Parameters
    ----------
    model : pm.Model
        From `borrow` or `from_formula`, or written with `NormalizedPowerPrior`. A robust mixture
        has a normalizer, and so has an a0 by empirical Bayes, which was chosen with it.
    name : str, optional
        Which a0, if the model has several.

    Returns
    -------
    Normalizer

    Examples
    --------
    >>> <borrowing>
    >>> print(npp.normalizer_of(borrowing).log_c(0.5).round(1))
    -3.1
    """
    discount = checked_borrowing(model, name, None).discount
    if discount.normalizer is None:
        raise ValueError(
            f"This model's a0 is {'; '.join(dict.fromkeys(discount.describe()))}. A fixed a0 needs "
            "no C(a0), so none was fitted. Borrow with a random a0, or call fit_normalizer on the "
            "plain model."
        )
    return discount.normalizer
