"""Warnings of parameters that no pair of rows informs, and of terms that cannot work on these data."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Integers, Observations
from bayeskrig.core.errors import warn
from bayeskrig.data.columns import listing
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.level import Level
from bayeskrig.terms.lkj import pair_labels
from bayeskrig.terms.persistent import Persistent
from bayeskrig.terms.structure import Diagonal, Precision

# Below this share of rows that have a companion at their time, the times are stamps and not replicates.
_FEW = 0.1
# Sites are mostly laid out to span the same few ranges along each axis. By the number of coordinates, these
# are the ratios of the axes' spreads past which one range cannot serve them all.
_APART = {2: 100, 3: 20}
# Enough sites to find the typical distance to a neighbour.
_SAMPLE = 1000


def warn_if_uninformed(covariance: Covariance, observations: Observations) -> None:
    checks = (_times, _repeats, _responses, _covariates, _directions, _scales, _short_ranges, _absent_terms)
    for message in (message for check in checks for message in check(covariance, observations)):
        warn(message)


def _is_spatial(term: Term) -> bool:
    areal = isinstance(term.structure, Precision)
    return not (isinstance(getattr(term, "term", term), Level) or _is_white(term) or areal)


def _is_white(term: Term) -> bool:
    return isinstance((term.term if isinstance(term, Persistent) else term).structure, Diagonal)


def _learns(term: Term) -> bool:
    return term.estimator is not None or any(p.free for p in term.parameters())


def _accompanied(group: Integers, member: Integers) -> float:
    """The share of entries whose group also holds another member."""
    some = np.empty(group.max() + 1, member.dtype)
    some[group] = member
    mixed = np.zeros(len(some), bool)
    mixed[group[some[group] != member]] = True
    return float(mixed[group].mean())


def _times(covariance: Covariance, data: Observations) -> Iterator[str]:
    """A term that is drawn afresh at each time sees only the pairs within a time."""
    terms = [term for term in covariance.replicated if not _is_white(term)]
    several = covariance.domain.n_times > 1
    if terms and several and (share := _accompanied(data.points.time, data.site)) < _FEW:
        count = round(share * len(data))
        yield (
            f"{f'only {count}' if count else 'none'} of the {len(data)} values share their time with another "
            f"site's, so {terms[0]!r}, which is new at each time, cannot be told from noise and predicts "
            "next to nothing. If these are the times of one survey, leave time out; otherwise round them to "
            'days or months, or use dynamics="ar1".'
        )


def _repeats(covariance: Covariance, data: Observations) -> Iterator[str]:
    terms = [term for term in covariance.persistent if _is_white(term) and _learns(term)]
    if terms and not _accompanied(data.site, data.points.time):
        yield (
            f"no site is measured at two times, so {terms[0]!r} cannot be told from noise. Leave it out, or "
            "give a station the same coordinates at each visit."
        )


def _responses(covariance: Covariance, data: Observations) -> Iterator[str]:
    """A correlation between two responses needs them together: in a row, at a site or at a time."""
    names, points = covariance.domain.responses, data.points
    for part in covariance.components if len(names) > 1 else ():
        if not any(p.free and p.role in ("correlation", "slope") for p in part.parameters()):
            continue
        if isinstance(part, Term):
            time = points.time * (part in covariance.replicated)
            local = _is_white(part)
            group, where = (time * len(data) + data.site, "site and time") if local else (time, "time")
        else:
            group, where = data.row, "row"
        group = np.unique(group, return_inverse=True)[1]
        seen = sparse.csr_array((np.ones(len(data)), (group, points.response)))
        shared = (seen.T @ seen).toarray()[np.tril_indices(len(names), -1)]
        if apart := [label for label, count in zip(pair_labels(names), shared, strict=True) if not count]:
            yield (
                f"no {where} has both of the responses {listing(apart)}, so nothing informs their "
                f"correlation in {part!r}. Leave that correlation out, or fix it."
            )


def _covariates(covariance: Covariance, data: Observations) -> Iterator[str]:
    for term in covariance.terms:
        for name in term.columns:
            values = data.points.covariates[name]
            if not np.ptp(values):
                yield (
                    f"{name!r} is {values[0]:g} in every row, so {term!r} cannot show how its effect varies. "
                    "Leave it out of the term."
                )


def _directions(covariance: Covariance, data: Observations) -> Iterator[str]:
    free = {p.name for p in covariance.space.free if p.role in ("stretch", "angle", "ratio")}
    for term in covariance.terms if free else ():
        plane, own = covariance.domain.sites.plane[:, :2], [p for p in term.parameters() if p.name in free]
        if any(covariance.space.fixed.get(p.partner) == 1 for p in own):
            yield f"{term.name} has ratio=1, so nothing informs its angle. Leave both out."
        if own and np.linalg.matrix_rank(plane - plane.mean(axis=0), rtol=1e-6) < 2:
            yield (
                f"the sites lie on one line, so no pair of them informs the anisotropy of {term.name}. "
                "Leave it out, or beside a depth give ratio=1."
            )


def _scales(covariance: Covariance, data: Observations) -> Iterator[str]:
    """One range for axes in different units takes all the variation along the short one for noise."""
    domain, terms = covariance.domain, [term for term in covariance.terms if _is_spatial(term)]
    own = ("depth_range",) if domain.n_dims == 3 else ("stretch", "ratio")
    if not terms or domain.n_dims not in _APART or any(p.role in own for p in covariance.space.parameters):
        return
    *across, last = domain.sites.plane.std(axis=0)
    low, high = sorted([max(across), last])
    if domain.tolerance < low < high / _APART[domain.n_dims]:
        spans = np.ptp(domain.sites.plane, axis=0)
        way = "the third its own range" if domain.n_dims == 3 else "each direction its own range"
        yield (
            f"the coordinates span {' by '.join(f'{span:.3g}' for span in spans)}, but {terms[0]!r} is "
            "isotropic, so it takes the variation along the shortest axis for noise. A kernel with "
            f"anisotropic=True gives {way}. For other terms, rescale a coordinate."
        )


def _short_ranges(covariance: Covariance, data: Observations) -> Iterator[str]:
    """A range that is held far below the sites' spacing was probably meant in another unit."""
    for p in (p for p in covariance.space.parameters if p.role in ("range", "depth_range")):
        longest = np.max(p.value if p.prior is None else p.prior.quantile(0.999))
        name, domain, reach = p.name, covariance.domain.axes_of(p), longest * p.cutoff
        if reach < domain.extent and reach < (gap := _least_gap(domain)):
            yield (
                f"{name} is at most {longest:.3g}, but hardly any two sites are nearer than {gap:.3g}, so "
                "the term acts as noise. Give the range in the coordinates' unit, which is km for degrees."
            )


def _least_gap(domain: Domain) -> float:
    """The distance to the nearest neighbour that all but a twentieth of the sites exceed."""
    position = domain.sites.position
    gaps = KDTree(position).query(position[:: len(position) // _SAMPLE + 1], 2)[0][:, 1]
    return float(np.quantile(gaps, 0.05))


def _absent_terms(covariance: Covariance, data: Observations) -> Iterator[str]:
    for term in covariance.terms:
        variance = covariance.space.fixed.get(term.key("variance"))
        absent = variance is not None and not np.any(variance) and term.estimator is None
        if absent and (free := [p.name for p in term.parameters() if p.free]):
            yield f"{term!r} has no variance, so nothing informs {listing(free)}. Leave the term out."
