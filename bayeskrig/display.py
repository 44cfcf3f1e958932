"""Models as text."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bayeskrig.model import Model


def model_text(model: "Model") -> str:
    """The equation, the sizes and the priors."""
    encoder, covariance = model._encoder, model._covariance
    domain = covariance.domain
    sizes = [f"{len(model._observations):,} values", f"{len(domain.sites):,} sites"]
    sizes += [f"{domain.n_times:,} times"] * (model.time is not None)
    sizes += [f"a step of {encoder.clock}"] * (encoder.clock is not None)
    sizes += [f"{domain.n_responses} responses"] * (domain.n_responses > 1)
    unit = "km" if encoder.geographic else "their units"
    lines = [
        *encoder.formulas,
        f"    + {model.field!r} + {model.noise!r}",
        *model._family.describe(encoder),
        f"Data: {', '.join(sizes)}",
        f"Coordinates: {', '.join(model.coords)} (distances in {unit}, up to {domain.extent:.4g})",
        "Priors:",
    ]
    if encoder.coefficients:
        lines.append(f"    beta[{len(encoder.coefficients)}] ~ Normal, wide and scaled to the data (Zellner)")
    lines += [f"    {parameter}" for parameter in covariance.space.parameters]
    return "\n".join(lines)
