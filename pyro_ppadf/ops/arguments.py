"""Turning users' arguments into tensors, with errors that name the argument.

Shapes and data are always checked. The values of parameters are checked only while Pyro's
validation is on: MCMC turns it off, and a sampler that strays needs a divergence, not an exception.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .linalg import broadcast_shapes

TensorLike: TypeAlias = Tensor | float | Sequence[Any] | np.ndarray


def common_dtype(*values: object) -> torch.dtype | None:
    """The widest floating type among tensors and model parts; plain numbers have no say."""
    found = [getattr(value, "dtype", None) for value in values]
    floating = [dtype for dtype in found if isinstance(dtype, torch.dtype) and dtype.is_floating_point]
    return reduce(torch.promote_types, set(floating)) if floating else None


def as_tensors(**values: TensorLike) -> list[Tensor]:
    """Convert sibling arguments to one type and device. Numbers alone keep double precision."""
    dtype = common_dtype(*values.values()) or torch.float64
    device = next((x.device for x in values.values() if isinstance(x, Tensor) and not x.is_cpu), None)
    return [as_tensor(name, value, dtype, device) for name, value in values.items()]


def as_tensor(
    name: str, value: TensorLike, dtype: torch.dtype = torch.float64, device: torch.device | None = None
) -> Tensor:
    """Convert one argument, keeping its gradient."""
    if isinstance(value, Tensor):
        return value if value.dtype is dtype and device is None else value.to(device=device, dtype=dtype)
    if type(value) is float:
        return torch.scalar_tensor(value, dtype=dtype, device=device)
    if isinstance(value, list | tuple) and value and _holds_tensor(value):
        parts = [as_tensor(name, part, dtype, device) for part in value]
        if len({part.shape for part in parts}) == 1:
            return torch.stack(parts)
        raise ValueError(f"{name} holds entries of different shapes; pass one tensor")
    try:
        return torch.tensor(np.array(value, dtype=np.float64), dtype=dtype, device=device)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or a tensor of numbers: {error}") from None


def _holds_tensor(value: object) -> bool:
    return isinstance(value, Tensor) or (isinstance(value, list | tuple) and any(map(_holds_tensor, value)))


def as_data(name: str, value: TensorLike, device: torch.device | None = None) -> Tensor:
    """Convert times or spikes to float64, refusing a gradient that the filter would not deliver."""
    data = as_tensor(name, _in_seconds(value), torch.float64, device)
    if data.requires_grad and torch.is_grad_enabled():
        raise ValueError(f"{name} is data, and no gradient flows to it; pass {name}.detach()")
    return data


def _in_seconds(value: Any) -> Any:
    """A Neo train or another quantity, or lists of them, as plain seconds."""
    if hasattr(value, "rescale"):
        return np.asarray(value, dtype=np.float64) * float(value.units.rescale("s"))
    return [_in_seconds(part) for part in value] if isinstance(value, list | tuple) else value


def as_vector(name: str, value: Tensor, size: int | None = None) -> Tensor:
    """Read ``[..., size]``; a number fills the vector."""
    if value.dim() == 0:
        return value.expand(size or 1)
    if value.size(-1) != (size or max(value.size(-1), 1)):
        raise ValueError(f"{name} must have shape [..., {size or 'm'}], not {list(value.shape)}")
    return value


def as_matrix(name: str, value: Tensor, rows: int | None = None, *, square: bool = True) -> Tensor:
    """Read ``[..., rows, columns]``; a number multiplies the identity."""
    if value.dim() == 0:
        return value * torch.eye(rows or 1, dtype=value.dtype, device=value.device)
    tall_enough = value.dim() > 1 and 0 < value.size(-2) == (rows or value.size(-2))
    if tall_enough and (not square or value.size(-1) == value.size(-2)):
        return value
    size = rows or "n"
    raise ValueError(
        f"{name} must be a number or have shape [..., {size}, {size if square else 'k'}], not {list(value.shape)}"
    )


def broadcast_batch(**shapes: Sequence[int]) -> torch.Size:
    """Broadcast the named batch shapes."""
    try:
        return broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(f"these leading shapes do not broadcast: {listed}") from None


def validating() -> bool:
    """Whether the values of parameters are to be checked."""
    return bool(torch.distributions.Distribution._validate_args)


def peek(value: Tensor) -> Tensor:
    """The plain values, for a decision in Python. Under ``vmap`` they span the whole mapped batch."""
    return torch.func.debug_unwrap(value.detach())


def is_plain(*tensors: Tensor) -> bool:
    """Whether the tensors hold values that may steer the code: outside any trace or ``torch.func`` transform."""
    return not torch.jit.is_tracing() and not any(x.is_meta or torch.func.debug_unwrap(x) is not x for x in tensors)


def require(condition: Tensor, message: str) -> None:
    """Raise a ValueError unless the condition holds everywhere."""
    if not condition.is_meta and not torch.jit.is_tracing() and not peek(condition).all():
        raise ValueError(message)


def require_finite(**values: Tensor | None) -> None:
    """Refuse NaN and infinity."""
    for name, value in values.items():
        if value is not None:
            require(value.isfinite(), f"{name} holds NaN or infinity; it must be finite")


def require_nonnegative(**values: Tensor) -> None:
    """Refuse negative numbers, NaN and infinity."""
    for name, value in values.items():
        require(value.isfinite() & (value >= 0), f"{name} must be finite and not negative")


def require_covariance(name: str, matrix: Tensor, *, singular: bool = False) -> None:
    """Refuse a matrix that is not symmetric and positive definite, or semidefinite if ``singular``."""
    require_finite(**{name: matrix})
    matrix = matrix.detach()
    scale = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    scale = torch.where(scale > 0, scale, 1.0)
    unit = matrix / (scale[..., :, None] * scale[..., None, :])
    rounding = 1e-6  # matrices are often built in float32, whatever type they arrive in
    require((unit - unit.mT).abs() <= 10 * rounding, f"{name} must be symmetric")
    smallest = torch.linalg.eigvalsh(unit)[..., 0]
    if singular:
        require(smallest >= -rounding, f"{name} has a negative eigenvalue; it must be positive semidefinite")
    else:
        require(smallest > 4 * torch.finfo(matrix.dtype).eps, f"{name} must be positive definite")
