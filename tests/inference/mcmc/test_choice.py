"""Which sampler runs, and the record of it."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

import bayeskrig as bk
from bayeskrig.inference.mcmc import choice, independence
from bayeskrig.inference.mcmc.chains import Settings
from bayeskrig.inference.mcmc.proposal import Proposal
from bayeskrig.inference.mcmc.reparameterise import SignSymmetry

pytestmark = pytest.mark.filterwarnings("ignore:the sampler has not converged")


def attempts_of(monkeypatch, **settings):
    found, run = [], choice.run

    def spy(*arguments):
        drawn, attempts = run(*arguments)
        found.extend(attempts)
        return drawn, attempts

    monkeypatch.setattr(choice, "run", spy)
    model = bk.Model("log(zinc) ~ 1", bk.datasets.meuse()[::4], coords=("x", "y"))
    model.sample(60, 30, 1, random_seed=0, progressbar=False, cores=1, **settings)
    return found


def test_the_independence_sampler_reports_the_tail_of_its_weights(monkeypatch):
    (attempt,) = attempts_of(monkeypatch)
    assert attempt[:2] == ("independence", "kept")
    assert np.isfinite(attempt.pareto_k)


def test_every_discarded_run_is_on_record_with_its_reason(monkeypatch):
    monkeypatch.setattr(independence, "_fault", lambda *_: "it stuck")
    *discarded, last = attempts_of(monkeypatch)
    assert [attempt[:2] for attempt in discarded] == [("independence", "discarded: it stuck")] * 3
    assert last[:2] == ("nuts", "kept")


def test_the_independence_sampler_refuses_too_many_parameters(monkeypatch):
    monkeypatch.setattr(independence, "LARGEST", 2)
    with pytest.raises(bk.InputError, match="at most 2 covariance parameters, but this model has 3"):
        attempts_of(monkeypatch, sampler="independence")


def test_a_proposal_that_misses_a_tail_is_not_trusted():
    rng = np.random.default_rng(0)
    light, heavy = np.exp(rng.normal(size=4000) / 2), np.exp(1.2 * rng.exponential(size=4000)) / 20
    assert independence._pareto_k(heavy) == pytest.approx(1.2, abs=0.35)
    assert independence._fault(light, independence._pareto_k(light)) is None
    assert "heavy tail" in independence._fault(heavy, independence._pareto_k(heavy))
    assert "repeated 9 times" in independence._fault(np.full((4, 1000), 9.0), 0.1)


@pytest.mark.parametrize("log_interval", [-1.0, 0.0, 1.0])
def test_holding_each_proposal_for_its_weight_gives_the_target_at_any_spacing(log_interval):
    """The proposal is a standard normal, and the target a narrower one beside it."""

    def each(points):
        return ((-(((x - 0.5) / 0.6) ** 2) / 2, partial(float, x)) for x in points[:, 0])

    proposal = Proposal.normal(SignSymmetry(np.zeros(0), np.zeros((0, 1)), np.zeros((0, 1))))
    plan = proposal, independence.Spacing(log_interval, 2.0), Settings(8000, 1, 1, 1, False)
    progress = SimpleNamespace(tick=lambda *_: None, stopped=False)
    chain = independence._chain(SimpleNamespace(each=each), lambda x, _: {"x": x}, *plan, None, 0, progress)
    levels = [0.025, 0.5, 0.975]
    assert np.quantile(chain.results["x"], levels) == pytest.approx(norm.ppf(levels, 0.5, 0.6), abs=0.07)


def test_the_pace_is_the_number_of_proposals_that_are_worth_one_draw():
    """Lognormal weights are worth exp(-σ²) of their number."""
    log_weights = np.random.default_rng(0).normal(300, 0.6, 20_000)
    assert independence.Spacing.of(log_weights).proposals == pytest.approx(np.exp(0.36), rel=0.06)
    assert independence.Spacing.of(np.full(50, -np.inf)).proposals == np.inf
