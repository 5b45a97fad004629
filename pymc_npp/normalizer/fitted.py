"""The fitted normalizing function."""

import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.digits import shown, shown_diagnostics
from pymc_npp.basics.findings import Finding
from pymc_npp.basics.frozen import FrozenDict
from pymc_npp.basics.types import Array
from pymc_npp.basics.versions import package_versions
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.normalizer import export, storage
from pymc_npp.normalizer.curves.blended import BlendedMixture, Curve
from pymc_npp.normalizer.fingerprint import Fingerprint

_ROUNDING = 1e-6  # of an a0 at an end of its range, as a share; single precision has less


@dataclass(frozen=True, eq=False, repr=False)
class Normalizer:
    """log C(a0) with its error. Made by `fit_normalizer`, `fit_mixture` or `Normalizer.load`.

    Attributes
    ----------
    method : str
        ``"reweight"`` or ``"unpp"``.
    sources : tuple of str, or None
        The sources' labels. With None, there is one source and a0 is a scalar.
    a0_min : float
        The smallest a0 covered.
    diagnostics : mapping
        Figures on the quality of the fit.
    problems : tuple of str
        The warnings that the fit raised. They are raised again when it is put in a model.
    settings, versions : mapping
        The options and seed of the fit, and the versions of the packages that made it.
    """

    curve: Curve
    method: str
    sources: tuple[str, ...] | None = None
    a0_min: float = 0.0
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=package_versions)
    fingerprint: Fingerprint | None = None

    def __post_init__(self) -> None:
        for name in ("diagnostics", "settings", "versions"):
            object.__setattr__(self, name, FrozenDict(getattr(self, name)))

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(map(str, self.findings))

    def log_c(self, a0: Any) -> Array:
        """Return log C at each a0. With several sources, they are on the last axis of `a0`."""
        return self.curve.log_c(self._checked(a0))[()]

    def stderr(self, a0: Any) -> Array:
        """Return the standard error of `log_c` at each a0."""
        return np.asarray(np.linalg.norm(self.curve.errors(self._checked(a0)), axis=-1))[()]

    def expression(self, a0: Any) -> Any:
        """Return log C as a differentiable PyTensor expression of `a0`.

        It is NaN where a0 lies outside [`a0_min`, 1] by more than rounding, so keep a0's prior
        within that range. A constant outside it raises ValueError.
        """
        a0 = pt.as_tensor(a0)
        log_c = unguarded_expression(self, a0)
        lowest, highest = np.float64(self.a0_min * (1 - _ROUNDING)), np.float64(1 + _ROUNDING)
        if isinstance(a0, pt.TensorConstant):
            is_near = (a0.data >= lowest) & (a0.data <= highest)
            self._checked(np.where(is_near, 1.0, a0.data))
        is_covered = (a0 >= lowest) & (a0 <= highest)
        if self.sources is not None:
            is_covered = is_covered.all(axis=-1)
        # An assertion would not do: JAX drops it.
        return pt.switch(is_covered, log_c, np.nan)

    @property
    def terms(self) -> pd.DataFrame:
        """The mixture: C(a0) is the sum over rows of ``exp(log_weight + rate * a0)``.

        Several sources have the columns `rate_1`, `rate_2` and so on, and their labels in
        `source_1`, `source_2`. It holds from `a0_min` to `a0_max`. For the paper's method, clip
        a0 to [`start`, `stop`], and continue log C beyond with `left_slope` or `right_slope`.
        A normalizer that needed Laplace's method, as one for many sources may, has no such table.
        """
        return export.terms_table(self.curve, self.sources, self.a0_min)

    def export(self, language: str) -> str:
        """Return text that defines log C in other software.

        Parameters
        ----------
        language : {"stan", "jags", "csv"}
            A Stan ``functions`` block with ``log_c(a0)``; lines for a JAGS model that define
            ``log_c`` from ``a0``; or `terms`.

        Warns
        -----
        AccuracyWarning
            If the fit did. The code's comment repeats it.
        """
        if language not in ("stan", "jags", "csv"):
            raise ValueError(f"language must be 'stan', 'jags' or 'csv', not {language!r}.")
        self.warn_of_problems()
        if language == "csv":
            return str(self.terms.to_csv(index=False, lineterminator="\n"))
        levels = np.geomspace(max(self.a0_min, 1e-4), 1, 200)
        on_diagonal = self.stderr(self._diagonal(levels))
        stderr = max(on_diagonal.max(), self.diagnostics.get("max_stderr", 0))
        notes = export.describe(self.sources, self.a0_min, stderr, self.problems, self.fingerprint)
        write = export.stan if language == "stan" else export.jags
        is_vector = self.sources is not None
        return write(self.curve, is_vector, self.a0_min, notes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file. An existing file is replaced whole, or not at all."""
        content = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        # The file has each finding as its words, and the range of a0 that it is about.
        spans = [finding.span for finding in content.pop("findings")]
        content["problems"] = self.problems
        if any(spans):
            content["spans"] = spans
        storage.write(path, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Normalizer":
        """Read a file that `save` wrote. Nothing in the file is executed."""
        return cls(**storage.read(path))

    def _diagonal(self, levels: Any) -> Any:
        """The a0 at which every source has these values."""
        return np.multiply.outer(levels, np.ones(len(self.sources))) if self.sources else levels

    def warn_of_problems(self) -> None:
        for problem in self.problems:
            warn_accuracy(problem)

    def shape_error(self, shape: tuple[int | None, ...]) -> ValueError:
        return ValueError(
            f"a0 has shape {shape}. Its last axis must have an entry for each of the sources "
            f"{listed(self.sources or ())}."
        )

    def _checked(self, a0: Any) -> Array:
        values = np.asarray(a0, dtype=float)
        if self.sources is None:
            values = values[..., None]
        elif values.shape[-1:] != (len(self.sources),):
            raise self.shape_error(values.shape)
        outside = ~((values >= self.a0_min) & (values <= 1))
        if outside.any():
            raise ValueError(
                f"a0 must lie in [{self.a0_min:g}, 1], the range that this normalizer covers, "
                f"not {values[outside][0]}."
            )
        return values

    def __repr__(self) -> str:
        which = "one source" if self.sources is None else f"sources {listed(self.sources)}"
        lines = [f"Normalizer ({self.method}) for {which}, a0 in [{self.a0_min:g}, 1]"]
        lines.append(f"  {'every a0' if self.sources else 'a0':>8} {'log C':>12} {'stderr':>9}")
        for level in sorted({max(level, self.a0_min) for level in (1e-4, 0.01, 0.1, 0.5, 1.0)}):
            a0 = self._diagonal(level)
            log_c, error = float(self.log_c(a0)), float(self.stderr(a0))
            lines.append(f"  {level:8g} {shown(log_c, error=error):>12} {error:9.2g}")
        figures = [f"{name}={text}" for name, text in shown_diagnostics(self.diagnostics).items()]
        notes = [", ".join(figures), *(f"Warning: {problem}" for problem in self.problems)]
        if not self.problems:
            notes.append("All checks passed.")
        lines += [textwrap.indent(textwrap.fill(note, 86), "  ") for note in notes]
        return "\n".join(lines)


def unguarded_expression(normalizer: Normalizer, a0: Any) -> Any:
    """log C for an a0 whose prior is 0 outside the range, where NaN would spoil a logp of -inf."""
    a0, curve = pt.as_tensor(a0), normalizer.curve
    if normalizer.sources is None:
        a0 = a0[..., None]
    elif a0.ndim == 0 or a0.type.shape[-1] not in (None, len(normalizer.sources)):
        raise normalizer.shape_error(a0.type.shape)
    if isinstance(curve, BlendedMixture):
        # Imported late, since it loads PyTensor's back ends.
        from pymc_npp.normalizer.curves import blended_op

        return blended_op.expression(curve, a0)
    return curve.expression(a0)
