"""What a model's author knows, and its graph does not show."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pymc as pm

from pymc_npp.common import listed
from pymc_npp.reading.variables import Model


class Annotations(NamedTuple):
    patients: tuple[str, ...] = ()
    potentials: tuple[tuple[str, str], ...] = ()
    notes: tuple[tuple[str, Any], ...] = ()


def annotations_of(model: Model) -> Annotations:
    found: Annotations = getattr(model.root, "npp_annotations", Annotations())
    return found


def annotate(
    *,
    patients: Sequence[str] = (),
    potentials: Mapping[str, str] | None = None,
    notes: Mapping[str, Any] | None = None,
) -> None:
    """Inside a model, say what its graph does not show. `borrow` passes this on to its copy.

    Parameters
    ----------
    patients : list of str
        The observed variables and Potentials that have a row for each patient, and no other rows.
    potentials : dict, optional
        ``"prior"`` or ``"current"`` for some Potentials, so that no later call needs to be told.
    notes : dict, optional
        Sections for `report`, by title. Each is a list of texts, DataFrames and matplotlib Figures,
        whose labels are their captions. It may be a function that returns such a list, from an
        object with the report's `model`, `quantity`, `claim`, `threshold` and `random_seed`, its
        `estimates`, some `posterior` draws of the parameters, and their `priors` in words. Whatever
        it adds to the list `problems` is shown with the report's warnings.

    Returns
    -------
    None

    Examples
    --------
    >>> <model>
    >>> with model:
    ...     npp.annotate(notes={"Population": ["All who were randomized."]})
    """
    model = pm.modelcontext(None)
    patients = [
        model.name_for(name) for name in ([patients] if isinstance(patients, str) else patients)
    ]
    roles = {model.name_for(name): role for name, role in (potentials or {}).items()}
    if unknown := [name for name in [*patients, *roles] if name not in model.root.named_vars]:
        raise ValueError(f"The model has no {listed(unknown)}. Write it before you annotate it.")
    if not set(roles.values()) <= {"prior", "current"}:
        raise ValueError(
            f"A Potential's role is 'prior' or 'current', not {listed(roles.values())}."
        )
    old = annotations_of(model)
    model.root.npp_annotations = Annotations(
        (*old.patients, *patients),
        (*old.potentials, *roles.items()),
        (*old.notes, *(notes or {}).items()),
    )
