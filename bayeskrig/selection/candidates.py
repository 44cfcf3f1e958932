"""The fields that `select` tries by default."""

from bayeskrig.kriging.bound import BoundModel
from bayeskrig.selection.holdouts import cell_index
from bayeskrig.terms.areal.terms import BYM2, Leroux
from bayeskrig.terms.base import Term
from bayeskrig.terms.bases import MultiResolution
from bayeskrig.terms.level import Level
from bayeskrig.terms.multivariate import LMC, Separable
from bayeskrig.terms.nonstationary.term import Nonstationary
from bayeskrig.terms.nugget import Microscale
from bayeskrig.terms.persistent import Persistent
from bayeskrig.terms.random_effects.term import RandomEffects
from bayeskrig.terms.space_time import SpaceTime
from bayeskrig.terms.stationary import Exponential, Gaussian, Matern

# With a persistent term, an exact fit takes minutes past this many sites × responses.
_MOST_STATIONS = 2000
# A dynamic kernel costs times × stations³. Up to this, its fit takes about ten seconds.
_MOST_FILTERING = 5e8
# The fewest times and sites that can tell a propagator of seven patterns from an AR(1).
_FEWEST_TIMES, _FEWEST_SITES = 20, 15


def candidates(model: BoundModel, holdout: str) -> list[Term]:
    """The model's own field, then others from the cheap to the dear. The model may still refuse some."""
    domain = model.covariance.domain
    if not model.encoder.coords:
        return [model.field, *_areal(model, holdout)]
    several, stations = domain.n_responses > 1, len(domain.sites) * domain.n_responses
    kernel = Separable() if several else Exponential()
    if holdout == "sites":
        learnt = [RandomEffects(around=kernel)] * (domain.n_times > 1)
        local = Matern(nu=1.5), Exponential(anisotropic=True), Nonstationary(), Nonstationary() + Gaussian()
        return [model.field, Exponential(), *([kernel, LMC()] if several else local), *learnt]
    # Gaps in an image are wide, so the direction in which the field varies least tells far more than usual.
    image = holdout == "gaps" and not several and cell_index(model) is not None
    clouds = [Exponential(anisotropic=True)] * image
    if domain.n_times == 1:
        return [model.field, kernel, *clouds]
    site_means, filters = Persistent(Microscale()), domain.n_times * stations**3 <= _MOST_FILTERING
    persistent = Persistent(kernel) + site_means
    fields = [model.field, kernel, *clouds, SpaceTime()]
    if stations <= _MOST_STATIONS:
        fields += [kernel + persistent]
    if holdout == "gaps" and stations <= _MOST_STATIONS:
        two_scales = Exponential(anisotropic=True) + Gaussian(anisotropic=True)
        fields += [Exponential(dynamics="ar1") + persistent] * filters
        fields += [RandomEffects(around=x) + persistent for x in [kernel] + [two_scales] * (not several)]
    if holdout == "future":
        fields += [Exponential(dynamics="ar1"), Exponential(dynamics="ar1") + site_means] * filters
        if domain.n_times >= _FEWEST_TIMES and len(domain.sites) >= _FEWEST_SITES:
            patterns = RandomEffects(MultiResolution(7), penalty=0, dynamics="var1") + Level(dynamics="ar1")
            # A smooth kernel lowers their error by a per cent or two, too little for a few folds to show. A
            # rough one would take a long range, and with it their large scales.
            beside = [Gaussian(dynamics="ar1")] * filters + [site_means] * (stations <= _MOST_STATIONS)
            fields += [sum(beside, patterns)]
    return fields


def _areal(model: BoundModel, holdout: str) -> list[Term]:
    regions, domain = model.encoder.regions[0], model.covariance.domain
    bym2, leroux = BYM2(regions.column, regions), Leroux(regions.column, regions)
    fields: list[Term] = [bym2, leroux, *[Separable(bym2), LMC(leroux)] * (domain.n_responses > 1)]
    if domain.n_times > 1:
        fields += [Persistent(bym2) + Microscale(), Persistent(bym2) + Level() + Microscale()]
    return fields + [Leroux(regions.column, regions, dynamics="ar1")] * (holdout != "sites")
