"""A day at a walk-in clinic, in SimPy. `pfgp serve clinic.py:longest_wait` makes it a server."""

import random
from collections.abc import Generator

import simpy

OPEN_MINUTES, DOCTORS = 480, 3

Process = Generator[simpy.Event, None, None]


def longest_wait(arrivals: float, consultation: float, seed: int) -> float:
    """In minutes, from the patients an hour and the mean minutes with a doctor."""
    rng, env, waits = random.Random(seed), simpy.Environment(), [0.0]
    doctors = simpy.Resource(env, DOCTORS)

    def patient() -> Process:
        came = env.now
        with doctors.request() as turn:
            yield turn
            waits.append(env.now - came)
            yield env.timeout(rng.gammavariate(2, consultation / 2))

    def door() -> Process:
        while env.now + (gap := rng.expovariate(arrivals / 60)) < OPEN_MINUTES:
            yield env.timeout(gap)
            env.process(patient())

    env.process(door())
    env.run()
    return max(waits)
