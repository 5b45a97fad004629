"""Compare an old identity with the present design, by the rules of the version that wrote it.

Versions 1 to 3 knew a prior only by some of its moments, which they kept to a few digits.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pymc_npp.basics.types import Array
from pymc_npp.basics.versions import package_versions
from pymc_npp.design.data.stages import Stage
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.design.runs.functions import are_alike, digests
from pymc_npp.design.runs.identity import Identity, differing_parts
from pymc_npp.design.runs.probes import ProbeValues, are_near, drawn_values, given_digest
from pymc_npp.design.runs.upgrade.digests import digest_of_version_1, digests_of_version_3
from pymc_npp.model.reading.coordinates import transform_of
from pymc_npp.model.reading.density import jittered
from pymc_npp.model.writing.staleness import agree

Saved = Mapping[str, Any]

# What `sample_of_draws` gives with the NumPy under which versions 1 and 2 were written.
_FIRST_DRAWS = "113.396696"
_A0_SLACK = 0.005  # of a prior mean or sd
_QUANTILE_SLACK = 0.08  # in sds, of quantiles from 20,000 draws
# Versions 1 and 2 kept log densities at so many points, and none below this floor.
_POINTS, _FLOOR = 12, -1e15
_A0_SHIFTS = (0, -0.4, 0.4)  # from which to search for the start of a0


def differences(identity: Identity, saved: Saved, version: int) -> list[str]:
    """Name the parts in which an old identity is not of this design."""
    looks = identity.seen[:-1]
    settings = identity.settings | {"looks": digest_of_version_1(looks) if looks else None}
    matches = {3: _matches_3, 4: _matches_4}.get(version, _matches_1_or_2)
    return differing_parts(saved, settings, lambda: matches(identity, saved))


def software_of(saved: Saved) -> Sequence[Any]:
    """Versions 1 and 2 named no software, so only a change in NumPy's draws can be told."""
    return saved.get("software", [_FIRST_DRAWS, package_versions()])


def leaves_plan_in_doubt(identity: Identity, saved: Saved) -> bool:
    """Whether only its trials can show that an old file is of the present plan."""
    planned = identity.planned
    if planned is None or not _lacks_plan_values(identity, saved):
        return False
    return not are_alike(saved["simulate"], digests([planned.sentences, planned.timings]))


def _lacks_plan_values(identity: Identity, saved: Saved) -> bool:
    """Release 0.4.0 kept only the words of a plan, under "simulate". Those have since changed."""
    return identity.has_plan_values and "plan" not in saved


def _matches_4(identity: Identity, saved: Saved) -> dict[str, bool]:
    present = {part: identity.description[part] for part in identity.digested}
    is_known_by_trials = _lacks_plan_values(identity, saved)
    if is_known_by_trials:
        del present["plan"], present["simulate"]
    elif "plan" not in saved:
        words = present.pop("plan")
        if identity.planned is not None:
            present["simulate"] = words
    same = {part: are_alike(saved[part], new) for part, new in present.items()}

    draws_alike = identity.draws_alike(software_of(saved))
    probes = [_scenario_of_version_4(*entry) for entry in saved["scenarios"]]
    if is_known_by_trials and draws_alike:
        # Such a file has only a digest of the true values, which a last bit changes. The trials
        # that are drawn again check those values too.
        pairs = zip(probes, identity.scenarios, strict=False)
        for probe, scenario in pairs:
            probe["given"] = given_digest(scenario)
    same["scenarios"] = identity.matches_scenarios(probes, draws_alike)
    return same | identity.matches_analyses(saved["models"], identity.matches_discounts(saved))


def _scenario_of_version_4(
    head: list[Any], draws: ProbeValues, densities: list[Any], points: ProbeValues | None = None
) -> dict[str, Any]:
    """As a probe. Release 0.4.0 kept no points."""
    return {
        "label": head[0],
        "given": head[1],
        "claim holds": head[2],
        "points": points or {},
        "draws": draws,
        "densities": dict(zip(draws, densities, strict=False)),
    }


def _matches_3(identity: Identity, saved: Saved) -> dict[str, bool]:
    parts = identity.digested
    same = {"plan": parts.pop("plan") is None}  # plans came with version 4
    for part, value in parts.items():
        same[part] = are_alike(saved[part], digests_of_version_3(value))
    are_as_many = len(saved["scenarios"]) == len(identity.scenarios)
    same_scenarios = map(_matches_scenario_3, saved["scenarios"], identity.scenarios)
    same["scenarios"] = are_as_many and all(same_scenarios)
    same_discounts = _matches_discounts_3(identity, saved["a0"])
    return same | identity.matches_analyses(saved["models"], same_discounts)


def _matches_scenario_3(saved: list[Any], scenario: Scenario) -> bool:
    """Version 3 kept the median and the spread of each drawn number, after a leading 0."""
    drawn = [values.reshape(len(values), -1) for values in drawn_values(scenario).values()]
    columns = np.hstack([np.zeros((scenario.size, 1)), *drawn])
    low, median, high = np.quantile(columns, [0.16, 0.5, 0.84], axis=0)
    spread = (high - low) / 2
    is_near = are_near(saved[2:], [median, spread], _QUANTILE_SLACK * spread)
    return saved[:2] == [str(scenario.label), given_digest(scenario)] and is_near


def _matches_discounts_3(identity: Identity, saved: list[list[float]]) -> list[bool]:
    """Version 3 kept the prior mean of each source's a0, and then the sum of their sds."""
    everyone = identity.workload.analyst.everyone
    factors = [factor for analyst, _ in everyone for factor in analyst.factors]
    same = []
    for moments, factor in zip(saved, factors, strict=False):
        sources = len(moments[:-1])
        slack = _A0_SLACK * sources**0.5 if factor.prior_sd > 0 else 0
        same.append(are_near(moments, [*factor.prior_mean, factor.prior_sd], slack))
    return [*same, len(saved) == len(factors)]


def _matches_1_or_2(identity: Identity, saved: Saved) -> dict[str, bool]:
    """A digest that depends on the version of Python cannot be compared, and passes."""
    analyst, scenarios = identity.workload.analyst, identity.scenarios
    rule = analyst.rule
    parts: dict[str, Any] = {
        "simulate": identity.options.simulate,
        "success": rule.success[0] if len(identity.seen) == 1 else rule.success,
    }
    if not any(scenario.is_drawn for scenario in scenarios):
        parts["scenarios"] = [(str(scenario.label), scenario.values) for scenario in scenarios]
    same = {
        part: digest_of_version_1(value) in (None, saved[part]) for part, value in parts.items()
    }

    futility = saved.get("futility")
    same["futility"] = rule.has_futility == bool(futility)
    if rule.has_futility and futility:
        same["futility"] = digest_of_version_1(rule.futility) in (None, futility)

    claim_text = saved["claim"][0] if saved.get("claim") else None
    same["claim"] = claim_text == (rule.claim and rule.claim.text)

    # The last moment of each prior is its sd, which was not always kept for several sources.
    saved_means = [moments[:-1] for moments in saved.get("compare") or []]
    means = [factor.prior_mean for factor in analyst.factors[1:]]
    same["compare"] = are_near(saved_means, means, _A0_SLACK) and not analyst.others

    same["model"] = _matches_model_1_or_2(identity, saved)
    return same


def _matches_model_1_or_2(identity: Identity, saved: Saved) -> bool:
    """They kept densities, but neither the points nor the pilot trial at which they took them.

    At each point, the last number is the current log likelihood, and the sum of all the numbers is
    the joint log density plus log C(a0). A model passes if those points or data cannot be remade.
    """
    flow, pilot = identity.flows[0], identity.pilot
    borrowing, model = flow.borrowing, flow.borrowing.model
    joint = Stage(flow, identity.seen[-1], [], joint=True)
    space = joint.space
    has_own_coordinates = any(
        transform_of(model, rv) is not model.rvs_to_transforms[rv] for rv in space.parameters
    )
    has_same_points = has_own_coordinates == saved.get("own coordinates", False)
    if not (has_same_points and identity.draws_alike(software_of(saved))):
        return True

    points = jittered(space.start, np.random.default_rng(0), each=4)[:_POINTS]
    saved_terms = np.reshape(saved["model"], (_POINTS, -1))
    saved_total = saved_terms.sum(axis=1)
    current = joint.likelihood.evaluate(points, None, pilot)[0][:, 0].clip(min=_FLOOR)
    if not agree(saved_terms[:, -1], current).all():
        return False

    def joint_density(at: Array) -> Array:
        return joint.density.evaluate(at, None, pilot)[0][:, 0]

    def or_as_saved(total: Array) -> Array:
        return np.where(np.isfinite(total), total, saved_total)

    if borrowing.a0 is None:
        return bool(agree(saved_total, or_as_saved(joint_density(points))).all())

    # The points lay about a start for a0 that was drawn and not kept, so it is solved for.
    a0_axes = np.eye(len(space.start))[space.coordinates([borrowing.a0])]
    a0_at = space.evaluator([borrowing.a0])
    normalizer = borrowing.normalizer
    assert normalizer is not None

    def total_after(shift: Array) -> Array:
        shifted = points + shift @ a0_axes
        [a0] = a0_at(shifted)
        log_c = normalizer.log_c(a0.clip(normalizer.a0_min, 1))
        return or_as_saved(joint_density(shifted) + log_c)

    for first in np.outer(_A0_SHIFTS, np.ones(len(a0_axes))):
        best = least_squares(lambda shift: total_after(shift) - saved_total, first).x
        if agree(saved_total, total_after(best)).all():
            return True
    return False
