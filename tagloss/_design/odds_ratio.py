"""What two tags cannot show: how often they are lost together.

Double tags alone fix only the shares of the outcomes that can be seen. Any odds ratio between the
two tags' fates then fits equally well, and the chances under it follow from an independent fit.
"""

from __future__ import annotations

import math
from numbers import Real

from tagloss._design.model_data import Setup
from tagloss._errors import TagLossError

# Fewer observations than this, among many others, say next to nothing of dependence.
_FEWEST_TELLING = 20
_MEASURE_IT = "Fit 'frailty ~ 1', or 'shed ~ alone', to estimate how far the tags go together."


def measures_dependence(setup: Setup) -> bool:
    """Say whether a study can show how far the tags on an animal are lost together.

    That takes a permanent mark, a third tag, or known numbers released with one tag and with two.
    """
    totals = setup.totals
    enough = min(_FEWEST_TELLING, totals.observations / 2)
    if totals.permanent * totals.observations >= enough:
        return True
    sizes = {len(tags) for tags in totals.releases}
    if max(sizes, default=0) > 2:
        return _observed_with_third_tag(setup) >= enough
    never_returned = any(kept == "not returned" for _, kept, _ in totals.outcomes)
    numbers_known = setup.description.pooled or never_returned
    return numbers_known and len(sizes) > 1


def _observed_with_third_tag(setup: Setup) -> int:
    totals = setup.totals
    notation = setup.spec.parameters.notation
    labels = {notation.format(tags) for tags in totals.releases if len(tags) <= 2}
    with_fewer = sum(number for released, _, number in totals.outcomes if released in labels)
    return totals.observations - with_fewer


def loss_is_lower_bound(setup: Setup) -> bool:
    """Say whether a fit takes two tags as independent, in a study that cannot check that."""
    double_tagged = any(len(tags) == 2 for tags in setup.totals.releases)
    independent = setup.spec.parameters.dependence.traits.independent
    return double_tagged and independent and not measures_dependence(setup)


def why_no_odds_ratio(setup: Setup) -> str:
    """Say why a fit gives no answer at other odds ratios, and what to do; empty if it does."""
    totals = setup.totals
    dependence = setup.spec.parameters.dependence
    sizes = {len(tags) for tags in totals.releases}
    if not dependence.traits.independent:
        return (
            f"a model with {dependence.name}, which says itself how far the tags go together. Its "
            "estimates allow for that, so leave odds_ratio out."
        )
    if max(sizes, default=0) < 2:
        return "a study without double-tagged animals. Leave odds_ratio out."
    if totals.permanent:
        return (
            "a study with a permanent mark, where the loss of both tags is seen. "
            f"{_measure_it(setup, 'without a permanent mark')}"
        )
    if max(sizes) > 2:
        return (
            "a study with three tags on an animal, which one odds ratio cannot describe. "
            f"{_measure_it(setup, 'released with two tags')}"
        )
    if measures_dependence(setup):
        return f"a fit in which single-tagged releases show the loss of both tags. {_MEASURE_IT}"
    return _why_not_this_likelihood(setup)


def _measure_it(setup: Setup, others: str) -> str:
    if measures_dependence(setup):
        return _MEASURE_IT
    return f"Such animals are few here, so fit only those {others}."


def _why_not_this_likelihood(setup: Setup) -> str:
    """Refuse a likelihood that has more in it than the visible outcomes since tagging."""
    totals = setup.totals
    refit = "Fit the same recaptures with tlf.conditional."
    if setup.description.data == "histories":
        return (
            "capture histories, in which survival takes up the animals that lose both tags. Fit "
            "each animal's first resighting with tlf.conditional."
        )
    if setup.overridden:
        return f"the likelihood of {setup.name}, which is its own. {refit}"
    if setup.spec.fishery is not None:
        return f"a model of mortality, which takes up the animals that lose both tags. {refit}"
    if setup.description.trials:
        return "a fit with trials=, which see the loss of every tag. Fit without trials=."
    if setup.description.pooled and len(totals.releases) > 1:
        return f"pooled releases, whose shares of the returns change with the odds ratio. {refit}"
    # A fit that an earlier release saved without its records has only the last two signs.
    if totals.later_rows or totals.first_entry > 0 or totals.animals < totals.observations:
        return (
            "animals that were seen again, because it describes their fates since the tagging. Fit "
            "only the rows whose entry is 0, which are the first recaptures."
        )
    return ""


def read_odds_ratio(setup: Setup, given: object) -> float:
    """Check ``odds_ratio=``. Return 1 where the fit's own chances are the answer."""
    if given is None:
        return 1.0
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < math.inf:
        raise TagLossError(
            f"odds_ratio={given!r} must be one finite number above 0. It is 1 for tags that are "
            "lost independently, and above 1 for tags that go together."
        )
    if given == 1 and setup.spec.parameters.dependence.traits.independent:
        return 1.0
    reason = why_no_odds_ratio(setup)
    if reason:
        raise TagLossError(f"odds_ratio= is not available for {reason}")
    return float(given)
