"""The stepping engine's time loop, with the linear states renormalised as it goes."""

from stochstab.arrays import Floats, Indices
from stochstab.exponents.lengths import VARIANT_SHIFT, read_length, renormalise, scatter
from stochstab.stepping.compiled.driver import begin, look_back, take_step
from stochstab.stepping.compiled.noise import normal
from stochstab.stepping.compiled.primitives import accumulate, fill, kernel, row
from stochstab.stepping.layout import LANES, MARK, OFFSET, STRETCH, WORK, Machine, Table

# The residents' nudges and the starts of z come from these indices of stream 0, which no channel reaches.
_NUDGES, _STARTS = 1 << 57, 1 << 58


@kernel
def advance(
    m: Machine,
    segments: Table,
    places: Indices,
    norms: Floats,
    lengths: Floats,
    nudges: Floats,
    martingale: int,
    every: int,
    group: int,
    variant: int,
    budget: int,
) -> None:
    """Carry on from the cursor for at most `budget` substeps, and write ln|z| to `lengths` at each mark.

    The row `martingale`, unless it is −1, is taken from what is written. Each resident's start is moved at
    random by its share in `nudges`. The state in `places` is renormalised at `every` substeps.
    """
    cursor = m.cursor
    if cursor[STRETCH] < 0:
        begin(m, group)
        for k in range(len(nudges)):
            resident, normals = row(m.work, k), normal(norms, 0, m.seed, group, 0, _NUDGES + k)
            for i in range(LANES):
                resident[i] *= 1 + nudges[k] * normals[i]
        scatter(places, m.work, m.past, norms, (m.seed, group, _STARTS + (variant << VARIANT_SHIFT)))
        for j in range(len(m.memories)):  # A spare row is no part of the state, and might never decay.
            fill(row(m.past, m.memories[j]["ring"] + m.memories[j]["length"]), 0.0)
    while cursor[STRETCH] < len(segments):
        segment = segments[cursor[STRETCH]]
        while cursor[OFFSET] < segment["count"]:
            if budget <= 0:
                return
            budget -= 1
            time = segment["start"] + cursor[OFFSET] * segment["dt"]
            cursor[OFFSET] += take_step(m, group, (segment["dt"], time, look_back(m, time, False)))
            if cursor[WORK] & (every - 1) == 0:
                renormalise(places, m.work, m.past, norms)
        if segment["mark"]:
            renormalise(places, m.work, m.past, norms)
            read_length(norms, row(lengths, cursor[MARK]))
            if martingale >= 0:
                accumulate(row(lengths, cursor[MARK]), -1.0, row(m.work, martingale))
            cursor[MARK] += 1
        cursor[STRETCH] += 1
        cursor[OFFSET] = 0
