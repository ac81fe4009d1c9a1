"""The state at each reading given that at the next, from the beliefs at all the nodes between them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.transition import Transition
from ...ops.arguments import peek
from ...ops.linalg import eye_like, matvec, outer, sandwich, symmetric, take


def link_readings(means: Tensor, covs: Tensor, moves: Transition, moving: Tensor, wanted: Tensor) -> list[Tensor]:
    """The matrix, shift and covariance of each reading's link. That of the first means nothing.

    ``moves`` lead up to each node, with the shift as their response; no time passes unless it is ``moving``.
    """
    mean, cov, info = means.roll(1, -2), covs.roll(1, -3), torch.finfo(covs.dtype)
    cross = moves.matrix @ cov
    spread = cross @ moves.matrix.mT + moves.cov
    scale = (spread.diagonal(0, -2, -1).detach() + info.tiny**0.5).rsqrt()
    scales, identity, moving = outer(scale, scale), eye_like(cov), moving[..., None, None]
    precision = torch.linalg.inv_ex(spread * scales + 4 * info.eps * identity).inverse * scales
    matrix = torch.where(moving, cross.mT @ precision, identity)
    shift = mean - matvec(matrix, matvec(moves.matrix, mean) + moves.response)
    link = matrix, shift, symmetric(cov - matrix @ cross) * moving

    # Each round joins twice as many links, as far back as the reading before.
    index, reach = torch.arange(means.size(-2), device=wanted.device), 1
    opens = torch.zeros_like(wanted[..., :1]).expand(*wanted.shape[:-1], len(index)).scatter(-1, wanted, wanted)
    depth = index - pad(opens[..., :-1], (1, 0)).cummax(-1).values
    depth = depth * (index > wanted[..., :1])
    while peek(joined := depth > reach).any():
        matrix, shift, cov = (part.roll(reach, -1 - dim) for part, dim in zip(link, (2, 1, 2), strict=True))
        link = (
            torch.where(joined[..., None, None], matrix @ link[0], link[0]),
            torch.where(joined[..., None], matvec(matrix, link[1]) + shift, link[1]),
            torch.where(joined[..., None, None], sandwich(matrix, link[2]) + cov, link[2]),
        )
        reach *= 2
    return [take(part, wanted, dim) for part, dim in zip(link, (2, 1, 2), strict=True)]
