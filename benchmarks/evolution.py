"""pymoo's evolutionary methods with 100 members, for a fixed time."""

import time
from functools import cache

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.core.problem import Problem
from pymoo.core.termination import NoTermination
from pymoo.util.ref_dirs import get_reference_directions

MEMBERS = 100
PEERS = ("NSGA-II", "NSGA-III", "SMS-EMOA")


@cache
def _directions(m: int) -> np.ndarray:
    return get_reference_directions("energy", m, MEMBERS, seed=1)


def evolve(problem: Problem, peer: str, seed: int, seconds: float) -> np.ndarray:
    """Return the values of the last population's feasible members. Set-up is not charged."""
    if peer == "NSGA-III":
        algorithm = NSGA3(_directions(problem.n_obj), pop_size=MEMBERS)
    else:
        algorithm = (NSGA2 if peer == "NSGA-II" else SMSEMOA)(pop_size=MEMBERS)
    algorithm.setup(problem, seed=seed, termination=NoTermination())
    deadline = time.perf_counter() + seconds
    algorithm.next()
    while time.perf_counter() < deadline:
        algorithm.next()
    return algorithm.pop.get("F")[algorithm.pop.get("FEAS")[:, 0]]
