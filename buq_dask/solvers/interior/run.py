"""One run of the iteration on a presolved program, with its time limit and its checkpoints."""

from collections.abc import Iterator

import numpy as np

from buq_dask.lp.program import LinearProgram
from buq_dask.solvers.interior.iteration import Iterate, Target, iterate
from buq_dask.solvers.interior.kkt import SchurSolver
from buq_dask.solvers.interior.layout import BlockLayout, Start, blocks_for
from buq_dask.solvers.interior.structure import Structure
from buq_dask.solvers.result import Settings


class Run:
    """If `slot` has a checkpoint of this program, it goes on from there, with the same blocks."""

    def __init__(
        self,
        program: LinearProgram,
        structure: Structure,
        settings: Settings,
        slot: str,
        start: Start | None = None,
    ) -> None:
        checkpoints, self._deadline = settings.checkpoints, settings.deadline
        self._offer = checkpoints.saver(slot, program) if checkpoints else lambda _: None
        saved = checkpoints and checkpoints.take(slot, program)
        self._first = int(saved[0][0]) if saved else 0
        blocks = int(saved[0][1]) if saved else blocks_for(program, structure, settings.threads)
        self.kkt = SchurSolver(BlockLayout(program, structure, blocks), None if saved else start)
        if saved:
            self.kkt.restore(saved[1:])

    def iterates(self, target: Target) -> Iterator[Iterate]:
        kkt = self.kkt
        for now in iterate(kkt, target, self._first):
            self._deadline.check()
            self._offer(lambda: [np.array([now.number, kkt.blocks]), *kkt.state()])  # noqa: B023
            yield now
