"""What is suspect in the data. It is refused, unless the user vouches for the column."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.studies.frames import Studies

HORIZON = "horizon"  # which can be vouched for, as a column can


class Doubt(NamedTuple):
    columns: Sequence[str]  # to vouch for any of them settles it
    finding: str
    remedy: str
    is_of_size: bool = False  # a gap in size between studies, which matters only if they borrow


@dataclass
class Doubts:
    vouched: Collection[str]
    borrows: bool = True
    # The findings that the user vouched for, and those that a0 = 0 keeps out of the estimate.
    accepted: list[str] = field(default_factory=list)
    harmless: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, vouch: Any, studies: Studies, borrows: bool = True) -> "Doubts":
        names = as_names(vouch)
        known = {HORIZON, *(name for study in studies for name in study.frame.columns)}
        if unknown := [name for name in names if name not in known]:
            raise ValueError(f"vouch names {listed(unknown)}, which is a column of no study.")
        return cls(names, borrows)

    def settle(self, doubts: Iterable[Doubt]) -> None:
        for doubt in doubts:
            if any(name in self.vouched for name in doubt.columns):
                self.accepted.append(doubt.finding)
            elif doubt.is_of_size and not self.borrows:
                self.harmless.append(doubt.finding)
            else:
                raise ValueError(
                    f"{doubt.finding} {doubt.remedy} If it is right as it stands, pass "
                    f"vouch={doubt.columns[0]!r}."
                )


def as_names(given: Any) -> tuple[str, ...]:
    """One name, several, or None."""
    if given is None:
        return ()
    if isinstance(given, str):
        return (given,)
    if not isinstance(given, Iterable) or hasattr(given, "owner"):
        raise TypeError(f"Give a name, or a list of names, in place of {given!r}.")
    return tuple(map(str, given))
