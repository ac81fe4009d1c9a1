"""Algebra on batches of small matrices. Nothing here raises or waits for the device."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b``. With an inner size of one it is an outer product, which is far cheaper elementwise."""
    return a * b if a.size(-1) == 1 else a @ b


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """``matrix @ vector`` over leading dimensions."""
    return matrix.squeeze(-1) * vector if matrix.size(-1) == 1 else (matrix * vector.unsqueeze(-2)).sum(-1)


def outer(a: Tensor, b: Tensor) -> Tensor:
    """``a b'`` over leading dimensions."""
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """``tr(a' b)`` over leading dimensions."""
    return (a * b).sum((-2, -1))


def sandwich(a: Tensor, b: Tensor) -> Tensor:
    """``a b a'``."""
    return matmul(matmul(a, b), a.mT)


def symmetric(a: Tensor) -> Tensor:
    """``(a + a') / 2``."""
    return a if a.size(-1) == 1 else (a + a.mT) / 2


def eye_like(a: Tensor) -> Tensor:
    """The identity with as many rows as ``a`` has columns."""
    return torch.eye(a.size(-1), dtype=a.dtype, device=a.device)


def invert(a: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse and the determinant."""
    if a.size(-1) == 1:
        return a.reciprocal(), a[..., 0, 0]
    if a.size(-1) == 2:
        p, q, r, s = a.flatten(-2).unbind(-1)
        determinant = p * s - q * r
        return torch.stack([s, -q, -r, p], -1).reshape(a.shape) / determinant[..., None, None], determinant
    return torch.linalg.inv_ex(a).inverse, torch.linalg.det(a)


def log_determinant(a: Tensor) -> Tensor:
    """The log of the determinant, which must be positive."""
    return (invert(a)[1] if a.size(-1) <= 2 else torch.linalg.det(a)).log()


def root(a: Tensor) -> Tensor:
    """A lower triangular ``c`` with ``c c' = a``, for a positive semidefinite ``a`` of any rank."""
    size = a.size(-1)
    floor = a.diagonal(dim1=-2, dim2=-1) * (4 * size * torch.finfo(a.dtype).eps)
    rows = torch.arange(size, device=a.device)
    columns = []
    for k in range(size):
        pivot = a[..., k, k, None]
        empty = pivot <= floor[..., k, None].abs()
        column = torch.where(empty | (rows < k), 0.0, a[..., k] * torch.where(empty, 1.0, pivot).rsqrt())
        a = a - outer(column, column)
        columns.append(column)
    return torch.stack(columns, -1)


def positive_root(a: Tensor) -> Tensor:
    """As :func:`root`, with a diagonal at the level of rounding where that would be zero."""
    info = torch.finfo(a.dtype)
    floor, scale = (a.diagonal(dim1=-2, dim2=-1).detach() * info.eps + info.tiny).sqrt(), root(a)
    return torch.where(scale == 0, floor[..., None] * eye_like(a), scale)


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """As torch's, which is many times slower and imports sympy. Shapes that do not fit raise a ValueError."""
    if torch.jit.is_tracing():  # sizes are tensors
        shapes = tuple(tuple(map(int, shape)) for shape in shapes)
    distinct = {tuple(shape) for shape in shapes if shape}
    return torch.Size(np.broadcast_shapes(*distinct) if len(distinct) > 1 else next(iter(distinct), ()))


def concatenate(parts: Sequence[Tensor], dim: int) -> Tensor:
    """Join along a negative ``dim``, broadcasting the dimensions to its left."""
    if len(parts) == 1:
        return parts[0]
    if len(shapes := {part.shape[:dim] for part in parts}) == 1:
        return torch.cat(tuple(parts), dim)
    batch = broadcast_shapes(*shapes)
    return torch.cat([part.expand(batch + part.shape[dim:]) for part in parts], dim)


def take(table: Tensor, index: Tensor, event_dim: int = 0) -> Tensor:
    """Rows ``index [..., K]`` of ``table [..., rows, *event]``, with the leading dimensions broadcast."""
    dim = -1 - event_dim
    index = index[(..., *[None] * event_dim)]
    rank = max(table.dim(), index.dim())
    table, index = table[(None,) * (rank - table.dim())], index[(None,) * (rank - index.dim())]
    batch = [int(a) if b == 1 else int(b) for a, b in zip(table.shape[:dim], index.shape[:dim], strict=True)]
    event = table.shape[rank - event_dim :]
    return table.expand(*batch, -1, *event).gather(dim, index.expand(*batch, -1, *event))


def pick(table: Tensor, index: Tensor, event_dim: int = 0) -> Tensor:
    """Row ``index [...]`` of ``table [..., rows, *event]``."""
    return take(table, index[..., None], event_dim).squeeze(-1 - event_dim)


def affine_scan(matrix: Tensor, shift: Tensor, cov: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
    """Solve ``x[k] = matrix[k] x[k-1] + shift[k]`` from ``x[-1] = 0``, with time leading.

    If ``cov[k]`` is the covariance of a noise added at each step, that of ``x[k]`` is returned too.
    Pairs of steps are fused recursively, so the work is linear and the depth logarithmic.
    """
    if len(shift) == 1:
        return shift, cov
    pairs = len(shift) // 2
    first, second, rest = slice(0, 2 * pairs, 2), slice(1, None, 2), slice(2, None, 2)
    odd, odd_cov = affine_scan(
        matmul(matrix[second], matrix[first]),
        matvec(matrix[second], shift[first]) + shift[second],
        None if cov is None else sandwich(matrix[second], cov[first]) + cov[second],
    )
    count = (len(shift) - 1) // 2
    mean = _interleave(shift[:1], odd, matvec(matrix[rest], odd[:count]) + shift[rest])
    if cov is None or odd_cov is None:
        return mean, None
    return mean, _interleave(cov[:1], odd_cov, sandwich(matrix[rest], odd_cov[:count]) + cov[rest])


def _interleave(head: Tensor, odd: Tensor, even: Tensor) -> Tensor:
    woven = torch.stack([odd[: len(even)], even], 1).flatten(0, 1)
    return torch.cat([head.expand(1, *odd.shape[1:]), woven, odd[len(even) :]])
