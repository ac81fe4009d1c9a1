"""What is lowered once is never stale."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad

import pyro_ppadf as ppadf
from pyro_ppadf.ops import memo

EDITS = {
    "torch": lambda tensor: tensor.mul_(0.9),
    "numpy": lambda tensor: tensor.numpy().__imul__(0.9),
    "data": lambda tensor: tensor.data.mul_(0.9),
}


class Model:
    def __init__(self):
        shapes = {"peak": [9.0, 7.0], "center": [[-1.0], [1.0]], "background": [0.5, 1.0], "duration": 1.0}
        shapes |= {"gain": [1.0, 2.0], "observed": [[0.0, 0.95]], "weights": [[0.2], [0.3]], "sensing": [[1.0]]}
        shapes |= {"drift": [[-1.0]], "height": [0.9], "spikes": [[0.1, 0], [0.12, 0], [0.6, 0]]}
        self.parts = parts = {name: torch.tensor(value, dtype=torch.float64) for name, value in shapes.items()}
        history = ppadf.SpikeHistory(parts["weights"], [0.05])
        self.process = ppadf.PointProcessHMM(
            dist.Normal(torch.zeros(1).double(), 1.0).to_event(1),
            ppadf.LinearDynamics(parts["drift"], 1.0),
            ppadf.Neurons(parts["peak"], 0.5, parts["center"], background=parts["background"], history=history),
            parts["duration"],
            observation_matrix=parts["sensing"],
            observed=parts["observed"],
            gain=([0.0, 0.5], parts["gain"]),
            confinement=ppadf.Confinement(parts["height"], 4.0, [[0.0]]),
        )

    def __call__(self):
        return float(self.process.log_prob(self.parts["spikes"]))


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", Model().parts)
def test_an_edit_in_place_is_seen_and_spoils_no_other_model(name, edit, monkeypatch):
    model = Model()
    before = model()
    EDITS[edit](model.parts[name])
    after, other = model(), Model()()
    monkeypatch.setattr(memo, "MOST_BYTES", -1)
    assert after == model() != before == other


def test_spikes_that_were_spoilt_after_a_first_check_are_refused():
    model = Model()
    model()
    model.parts["spikes"].numpy()[1, 1] = 7
    with pytest.raises(ValueError, match="unknown source"):
        model()


def test_an_edit_between_the_value_and_its_gradient_does_not_reach_the_kernel():
    model = Model()
    drift = model.parts["drift"].requires_grad_()
    first, second = (model.process.log_prob(model.parts["spikes"]) for _ in range(2))
    expected = torch.autograd.grad(first, drift)
    model.parts["spikes"].numpy()[:, 1] = 1e9
    assert torch.autograd.grad(second, drift) == expected


def test_a_table_is_made_once_unless_a_users_class_might_read_something_else(monkeypatch):
    class Own(ppadf.Neurons):
        pass

    calls, table = [], ppadf.Neurons.table
    monkeypatch.setattr(ppadf.Neurons, "table", lambda self: calls.append(type(self)) or table(self))
    for kind in (ppadf.Neurons, Own) * 2:
        start, dynamics = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.ornstein_uhlenbeck(1.0, 1.0)
        ppadf.PointProcessHMM(start, dynamics, kind(3.21, 1.23, 0.0), 1.0).log_prob(torch.zeros(0, 2).double())
    assert calls == [ppadf.Neurons, Own, Own]


def test_a_trace_in_double_precision_can_be_replayed_once_its_constants_are_pooled(request):
    before = torch.get_default_dtype()
    request.addfinalizer(lambda: torch.set_default_dtype(before))
    torch.set_default_dtype(torch.float64)
    start, cells = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.Neurons(20.0, 0.3, torch.zeros(2, 1))

    def model(spikes):
        dynamics = ppadf.ornstein_uhlenbeck(*(pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in "ab"))
        pyro.sample("spikes", ppadf.PointProcessHMM(start, dynamics, cells, 1.0), obs=spikes)

    given = model, (torch.tensor([[0.3, 0.0]]),)
    (point, plain, *_), traced = initialize_model(*given), initialize_model(*given, jit_compile=True)[1]
    for _ in range(4):
        torch.testing.assert_close(potential_grad(traced, point), potential_grad(plain, point))


def test_a_result_from_inference_mode_does_not_break_a_later_gradient():
    model = Model()
    model.parts["peak"] += 0.123
    with torch.inference_mode():
        value = model()
    drift = model.parts["drift"].requires_grad_()
    found = model.process.log_prob(model.parts["spikes"])
    assert found.item() == value and torch.autograd.grad(found, drift)[0] != 0
