"""Figures that hold a Gaussian fit against its data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from bayeskrig import plot
from bayeskrig.data.arrays import Floats, Integers
from bayeskrig.errors import InputError
from bayeskrig.fits import prediction
from bayeskrig.fits.base import Fit
from bayeskrig.fits.posterior import Posterior
from bayeskrig.plot.canvas import literal


def figures(fit: Fit, test: pd.DataFrame | None) -> Iterator[tuple[str, Figure]]:
    if fit._encoder.binary:
        return
    responses = fit.model.responses
    figure = Figure((5.5 * len(responses), 3.8), layout="constrained")
    for ax, response in zip(figure.subplots(1, len(responses), squeeze=False)[0], responses, strict=True):
        try:
            plot.variogram(fit, response, ax=ax)
        except InputError:  # A response with a few scattered sites has no close pairs.
            ax.set(title=literal(f"{response}: too few pairs"), xticks=[], yticks=[])
    yield "variogram", figure
    figure = Figure((4.6, 4.4), layout="constrained")
    _calibration(figure.subplots(), fit, test)
    yield "calibration", figure


def tail_probabilities(fit: Fit, test: pd.DataFrame | None) -> tuple[Floats, Integers]:
    """The predicted chance of exceeding each value that is held out (or left out), and its response."""
    if test is None:
        ensemble = (fit.point if isinstance(fit, Posterior) else fit)._fitted()
        error, variance = ensemble.kriging().leave_one_out()
        return ndtr(-error / np.sqrt(variance)), ensemble.observations.points.response
    data = fit._encoder.observations(test)
    tails = np.empty(len(data))
    for _, entries, mixture in prediction.by_response(fit, data.points, data.design, data.sd, "observed"):
        tails[entries] = mixture.above(data.values[entries])
    return tails, data.points.response


def _calibration(ax: Axes, fit: Fit, test: pd.DataFrame | None) -> None:
    tails, response = tail_probabilities(fit, test)
    levels = np.linspace(0, 1, 41)
    ax.plot([0, 1], [0, 1], color="0.6", linestyle="--")
    lines = [
        ax.plot(levels, (np.abs(2 * tails[response == j] - 1) <= levels[:, None]).mean(axis=1))[0]
        for j in np.unique(response)
    ]
    ax.legend(lines, [literal(fit.model.responses[j]) for j in np.unique(response)])
    title = "Leave-one-out, at the point estimate" if test is None else "Held-out observations"
    ax.set(xlabel="Probability of the interval", ylabel="Share of values inside it", title=title, aspect=1)
