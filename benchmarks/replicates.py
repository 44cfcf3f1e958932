"""Seeded replicates of a study, kept as they end so that a long run can be stopped and resumed."""

import json
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import bayeskrig as bk


def run(name: str, one: Callable[[int], Any], seeds: Iterable[int], store: Path | None) -> list[Any]:
    """`one` of each seed. The JSON lines of `store` supply those already made, and take the others."""
    lines = store.read_text().splitlines() if store and store.exists() else []
    made = {row["seed"]: row["result"] for row in map(json.loads, lines) if row["name"] == name}
    seeds = list(seeds)
    for seed in (seed for seed in seeds if seed not in made):
        # Short chains always warn, and a doubtful fit must count like any other.
        with warnings.catch_warnings(action="ignore", category=bk.KrigingWarning):
            made[seed] = one(seed)
        if store:
            with store.open("a") as file:
                print(json.dumps({"name": name, "seed": seed, "result": made[seed]}), file=file)
    return [made[seed] for seed in seeds]
