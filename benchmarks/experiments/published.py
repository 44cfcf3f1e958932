"""Chen and Huang's Tables 1 to 8, from 500 replicates.

Each method has its AMSPE with K by cross-validation, and its AMSPE and AMSE at one fixed K: the true rank in
Experiment III, and otherwise 1, where their own method does best. The stationary model is their K = 0.
Only Table 8 gives an AMSE under cross-validation.
"""

FIXED_RANK = {"I": 1, "II": 1, "III": 2, "IV": 1, "curved": 2}
SETTINGS = {
    "I": [(2, 0.05), (2, 0.5), (2, 2)],
    "II": [(10, 1), (4, 1), (1, 1)],
    "III": [None],
    "IV": [0.0, 0.1, 0.5, 0.9],
    "curved": [None],
}
METHODS = ("ECM", "Method I", "Method II", "Method III")
_NONE = (None, None, None)

# The stationary model's AMSPE and AMSE, then the three figures of each of METHODS.
# fmt: off
_TABLES = {
    ("I", (2, 0.05), 50): [(.2369, .0817), (.2302, .2299, .0245), (.2372, .5299, .0482),
                           (.2370, .2456, 1.1627), (.2694, .2648, .1097)],
    ("I", (2, 0.05), 100): [(.2366, .0789), (.2295, .2292, .0154), (.2369, .5306, .0373),
                            (.2363, .2453, 1.0551), (.2550, .2603, .1118)],
    ("I", (2, 0.5), 50): [(.2894, .0168), (.2885, .2882, .0116), (.2894, .7447, .0637),
                          (.2896, .2921, .3478), (.3444, .3296, .0884)],
    ("I", (2, 0.5), 100): [(.2889, .0159), (.2874, .2872, .0078), (.2889, .7445, .0570),
                           (.2888, .2919, .3712), (.3167, .3132, .0547)],
    ("I", (2, 2), 50): [(.4167, .0006), (.4177, .4186, .0048), (.4167, .8898, .0511),
                        (.4169, .4181, .2603), (.5088, .4797, .0990)],
    ("I", (2, 2), 100): [(.4155, .0003), (.4163, .4168, .0031), (.4155, .8974, .0498),
                         (.4157, .4169, .3042), (.4585, .4470, .0608)],
    ("II", (10, 1), 50): [(.5040, .0266), (.4996, .4991, .0104), (.5040, .6855, .0225),
                          (.5044, .5359, .5094), (.5058, .5010, .0125)],
    ("II", (10, 1), 100): [(.5047, .0249), (.4989, .4988, .0069), (.5049, .6882, .0174),
                           (.5049, .5332, .5276), (.5010, .5006, .0074)],
    ("II", (4, 1), 50): [(.3205, .0144), (.3203, .3202, .0115), (.3205, .6331, .0405),
                         (.3208, .3254, .5813), (.3229, .3213, .0196)],
    ("II", (4, 1), 100): [(.3210, .0129), (.3204, .3203, .0070), (.3210, .6380, .0331),
                          (.3212, .3255, .5902), (.3209, .3211, .0119)],
    ("II", (1, 1), 50): [(.1537, .0107), (.1538, .1537, .0248), (.1537, .4614, .0550),
                         (.1538, .1548, 1.0131), (.1546, .1539, .0513)],
    ("II", (1, 1), 100): [(.1544, .0083), (.1544, .1543, .0172), (.1544, .4666, .0422),
                          (.1544, .1551, .9867), (.1546, .1544, .0322)],
    ("III", None, 50): [(.0351, .6705), (.0330, .0330, .0096), _NONE, _NONE, (.0335, .0334, .0104)],
    ("III", None, 100): [(.0352, .6533), (.0328, .0328, .0053), _NONE, _NONE, (.0332, .0332, .0057)],
    ("IV", 0.0, 50): [(.06299, .00379), (.06243, .06241, .00043)],
    ("IV", 0.1, 50): [(.06299, .00379), (.06243, .06241, .00043)],
    ("IV", 0.5, 50): [(.06302, .00384), (.06244, .06241, .00048)],
    ("IV", 0.9, 50): [(.06310, .00496), (.06245, .06243, .00136)],
}
# fmt: on
_TABLE_8 = {0.0: 0.00049, 0.1: 0.00050, 0.5: 0.00055, 0.9: 0.00146}


def published(experiment: str, setting: object, times: int) -> dict[str, tuple[float | None, float | None]]:
    """The AMSPE and the AMSE of each row of the benchmark that the paper also has."""
    if (experiment, setting, times) not in _TABLES:
        return {}
    stationary, *methods = _TABLES[experiment, setting, times]
    found = {"Stationary": stationary}
    for method, (tuned, *fixed) in zip(METHODS, methods, strict=False):
        found[f"{method}, CV"] = (tuned, _TABLE_8[setting] if experiment == "IV" else None)
        found[f"{method}, fixed K"] = tuple(fixed)
    return found
