"""Giving each run's random generators streams of their own."""

import contextlib
import random
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np


def _is_generator(thing: Any) -> bool:
    """Whether it is a random generator of NumPy, torch or `random`, or a space, which has one."""
    if isinstance(thing, np.random.Generator | np.random.RandomState | random.Random | gym.Space):
        return True
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(thing, torch.Generator)


def seed_for(key: int, stream: int = 0) -> int:
    """A seed of 32 bits that follows from a run's key."""
    return int(np.random.SeedSequence([key, stream]).generate_state(1)[0])


def reseed(things: Iterable[Any], key: int) -> None:
    """Seed each random generator among `things`."""
    for stream, thing in enumerate(filter(_is_generator, things)):
        if hasattr(thing, "manual_seed"):
            thing.manual_seed(seed_for(key, stream))
        elif isinstance(thing, np.random.Generator):
            thing.bit_generator.state = type(thing.bit_generator)([key, stream]).state
        else:
            thing.seed(seed_for(key, stream))


@contextlib.contextmanager
def same_global_draws() -> Iterator[None]:
    """Put the global generators back afterwards."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    torch = sys.modules.get("torch")
    torch_state = torch and torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
        if torch:
            torch.set_rng_state(torch_state)
