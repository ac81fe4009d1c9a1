"""SVI over trials, shared among the processes that ``torchrun`` starts."""

from collections.abc import Iterable
from typing import Any

import pyro
import torch
import torch.distributed as world
from pyro.optim import PyroOptim
from torch import Tensor


class DataParallel(PyroOptim):
    """A Pyro optimiser that shares the trials of SVI among the processes that ``torchrun`` starts.

    Each process scores its own ``trials``, as the ``subsample`` of the model's plate. The gradients are added up,
    weighted by each process's share of the trials, so every process steps with the gradient of one process that scored
    all.

    :param optim: the optimiser to wrap.
    :param num_trials: the size of the plate.
    :ivar trials: ``[own trials]``, the indices of this process's trials.

    Under ``torchrun``, ``init_process_group("gloo")`` is enough. Here is a group of one, which has all the trials:

    >>> torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    >>> ppadf.DataParallel(pyro.optim.Adam({"lr": 0.05}), num_trials=4).trials
    tensor([0, 1, 2, 3])
    >>> torch.distributed.destroy_process_group()
    """

    def __init__(self, optim: PyroOptim, num_trials: int) -> None:
        if not world.is_initialized():
            raise ValueError("call torch.distributed.init_process_group first, in a program that torchrun starts")
        if num_trials < world.get_world_size():
            raise ValueError(f"num_trials is {num_trials}, too few for {world.get_world_size()} processes")
        self._optim, self._seen = optim, set[str]()
        self.trials = torch.arange(world.get_rank(), num_trials, world.get_world_size())
        self._share = len(self.trials) / num_trials
        generator = [torch.get_rng_state()]  # so that all draw the same values of the shared variables
        world.broadcast_object_list(generator, src=0)
        torch.set_rng_state(generator[0])

    def __call__(self, params: Iterable[Tensor], *args: Any, **kwargs: Any) -> None:
        named = {pyro.get_param_store().param_name(param) or "": param for param in params}
        for name, param in sorted(named.items()):
            if name not in self._seen:
                world.broadcast(param.data, src=0)
                self._seen.add(name)
            param.grad = torch.zeros_like(param) if param.grad is None else (param.grad * self._share).contiguous()
            world.all_reduce(param.grad)
        self._optim(list(named.values()), *args, **kwargs)

    def get_state(self) -> dict[str, Any]:
        """The state of the wrapped optimiser."""
        return self._optim.get_state()

    def set_state(self, state_dict: dict[str, Any]) -> None:
        """Restore the state of the wrapped optimiser."""
        self._optim.set_state(state_dict)
