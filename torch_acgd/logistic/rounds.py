"""Rounds of local steps on simulated workers, with full gradients. No theorem of the paper covers them.

They are the rounds of ``register(..., flatten=False, outer_momentum=MOMENTUM)`` under gradient descent.
"""

import math

import torch
from torch import Tensor

from .. import compressors
from ..comm.messages.shifts import ROUND_RATE, choose_rate
from ..engine.rounds.outer_step import OuterStep
from ..kernels.hashing import derive
from .problem import Problem
from .runs import CHECK_EVERY, Run, paper_bits

WITHOUT_SHIFTS, WITH_SHIFTS = ROUND_METHODS = "rounds", "rounds-with-shifts"
LOCAL_STEPS, MOMENTUM = 8, 0.6


def solve_in_rounds(
    problem: Problem, method: str, name: str, *, tol: float, max_rounds: int, seed: int
) -> Run:
    """Like `solve`, under the compressor of this `name`. Each worker's steps have the size 1 / L."""
    compressor, features, is_shifted = compressors.get(name), problem.features, method == WITH_SHIFTS
    rate = choose_rate(compressor.omega(features), None, ROUND_RATE).value
    outer = OuterStep.nesterov(1.0, MOMENTUM, share=1.0, weight=1.0)
    anchor, velocity = torch.zeros(2, features, dtype=torch.float64)
    shifts = anchor.new_zeros(problem.workers, features)

    def compressed(rows: Tensor, *numbers: int) -> Tensor:
        key = derive(seed, *numbers)
        return compressor.decode_batch(compressor.encode_batch(rows, key), features, key, rows.dtype)

    checked, gaps = [], []
    for number in range(max_rounds + 1):
        if number % CHECK_EVERY == 0 or number == max_rounds:
            checked.append(number)
            gaps.append(problem.objective(anchor.numpy()) - problem.optimum.value)
            if not tol < gaps[-1] < math.inf or number == max_rounds:
                break
        corrected = torch.zeros_like(shifts)  # the sum of the round's corrected gradients
        for _ in range(LOCAL_STEPS):
            points = anchor - corrected / problem.L
            corrected += torch.from_numpy(problem.gradients_at_own_points(points.numpy())) - shifts
        progress = compressed(-corrected / problem.L, number, 0).mean(0)
        anchor = anchor + outer.of_progress * progress + outer.of_velocity * velocity
        velocity = outer.decay * velocity + progress
        if is_shifted:
            messages = compressed(corrected / LOCAL_STEPS, number, 1)
            shifts += rate * (messages - messages.mean(0))
    return Run(
        method,
        compressor.name,
        problem.workers,
        converged=gaps[-1] <= tol,
        objective=gaps[-1] + problem.optimum.value,
        messages=1 + is_shifted,
        message_bits=paper_bits(compressor, features),
        payload_bits=8 * compressor.nbytes(features, anchor.dtype),
        checked=checked,
        gaps=gaps,
        weights=anchor.tolist(),
    )
