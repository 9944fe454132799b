"""Short periods on which a model's equations are examined."""

from dataclasses import replace

import numpy as np

from buq_dask.models.base import Sample


def telling_steps(source: Sample, count: int) -> Sample:
    """`count` real steps, or a multiple, in which each series has every sign that it ever has.

    A limit on evening hours shows only if an evening is among them.
    """
    signs = np.sign(np.array(list(source.values.values())))
    unseen = np.concatenate([signs == sign for sign in (-1, 0, 1)])
    chosen = []
    while unseen.any():
        chosen.append(int(unseen.sum(axis=0).argmax()))
        unseen = unseen[~unseen[:, chosen[-1]]]
    spread = np.linspace(0, source.steps - 1, -len(chosen) % count).astype(int)
    positions = np.r_[chosen, spread].astype(int)
    return Sample(
        {name: each[positions] for name, each in source.values.items()},
        source.step_hours,
        source.start,
    )


def repeated(sample: Sample) -> Sample:
    return replace(sample, values={name: np.tile(each, 2) for name, each in sample.values.items()})
