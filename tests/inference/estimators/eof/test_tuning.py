"""Which smoothings the search for the rank carries on with."""

import numpy as np

from bayeskrig.inference.estimators.eof.tuning import RankSearch, RankTrial


def test_a_smoothing_is_given_up_once_a_component_clearly_harms_or_vanishes():
    noise, sites = np.resize([0.1, -0.1], 100), np.ones(100)
    # The standard error of each total but the third is about 1.
    changes = {8.0: 0.05 + noise, 4.0: 0.05 + noise, 2.0: 1e-7 * noise, 1.0: 0.01 + noise, 0.5: noise - 0.05}
    search = object.__new__(RankSearch)
    search.smoothest, search._latest = 8.0, dict.fromkeys(changes)
    search.trials = [RankTrial(0, 8.0, sites, 0.0, np.empty(0))]
    search.give_up()
    assert list(search._latest) == list(changes)
    search.trials += [
        RankTrial(1, each, sites + change, 0.0, np.empty(0)) for each, change in changes.items()
    ]
    search.give_up()
    assert list(search._latest) == [8.0, 1.0, 0.5]
