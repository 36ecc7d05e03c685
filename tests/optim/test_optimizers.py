"""The optimizers in one process: against the equations, against torch's, and by torch's conventions."""

import copy
import io
import math
import pickle
import warnings

import pytest
import torch
from models import all_equal, flat, loss_at, mlp, train
from torch import nn

from torch_acgd import ACGD, ADIANA, CGD, DIANA, compressors, prox
from torch_acgd.kernels.hashing import Purpose, derive

MAKERS = {
    "acgd": lambda params, **more: ACGD(params, lr=0.01, **more),
    "convex": lambda params, **more: ACGD(params, lr=0.01, momentum=None, **more),
    "adiana": lambda params, **more: ADIANA(params, lr=0.01, weight_decay=0.01, **more),
    "adaptive": lambda params, **more: ADIANA(params, adaptive=True, **more),
    "tuned": lambda params, **more: ADIANA.from_theory(params, L=50.0, mu=0.1, tuned=True, **more),
    "diana": lambda params, **more: DIANA(params, lr=0.01, **more),
}
every = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
START = torch.linspace(-1, 1, 300, dtype=torch.float64)
CURVATURE = torch.linspace(0.1, 2, 300, dtype=torch.float64)


def gradient(x):
    return CURVATURE * (x - 0.5)


def compress(name, x, step, message=Purpose.GRADIENT_AT_X):
    c, seed = compressors.get(name), derive(0, step, message) + derive(0, 0)
    return c.decode(c.encode(x, seed), len(x), seed, x.dtype)


def follows(make, literal):
    """Step an optimizer beside a generator of (x, y), written straight from the equations."""
    p = START.clone().requires_grad_()
    optimizer = make([p])

    def closure():
        p.grad = gradient(p.detach())

    for _, (x, y) in zip(range(25), literal, strict=False):
        optimizer.step(closure)
        torch.testing.assert_close(p.detach(), x, rtol=0, atol=1e-11)
        with optimizer.evaluating():
            torch.testing.assert_close(p.detach(), y, rtol=0, atol=1e-11)


def literal_acgd(name, eta, q):
    """Algorithm 1 as the paper prints it."""
    x = y = z = START
    p = 1 + compressors.get(name).omega(300)
    for k in range(1000):
        beta, gamma = (q / p, q) if q else (0, 2 * p / (k + 2))
        y_next = x - eta / p * compress(name, gradient(x), k)
        z = y_next / gamma + (1 / p - 1 / gamma) * y + (1 - 1 / p) * ((1 - beta) * z + beta * x)
        y, theta = y_next, p / (p + q) if q else (k + 1) / (k + 3)
        x = theta * y + (1 - theta) * z
        yield x, y


@pytest.mark.quick
@pytest.mark.parametrize("name", ["none", "rand_k:0.25", "natural"])
def test_acgd_follows_the_equations(name):
    follows(lambda p: ACGD(p, 0.2, momentum=0.8, compressor=name), literal_acgd(name, 0.2, 0.2 / 1.8))
    follows(lambda p: ACGD(p, 0.2, momentum=None, compressor=name), literal_acgd(name, 0.2, 0))
    follows(lambda p: ACGD.from_theory(p, L=2, mu=0.1, compressor=name), literal_acgd(name, 0.5, 0.05**0.5))
    follows(lambda p: ACGD.from_theory(p, L=2, compressor=name), literal_acgd(name, 0.5, 0))


def literal_adiana(
    name, eta, theta1, theta2, beta, gamma, p, alpha, exact=False, adaptive=False, decay=0, l1=0
):
    x = y = z = w = START
    h, square = torch.zeros_like(x), torch.zeros_like(x)
    for k in range(1000):
        message = compress(name, gradient(x) - h, k)
        g = h + message
        h = h + alpha * (compress(name, gradient(w) - h, k, Purpose.GRADIENT_AT_W) if exact else message)
        if adaptive:
            square = 0.99 * square + 0.01 * g**2
            g = g / ((square / (1 - 0.99 ** (k + 1))).sqrt() + 1e-8)
        y_next = nn.functional.softshrink(x - eta * (g + decay * x), eta * l1)
        z = beta * z + (1 - beta) * x + gamma / eta * (y_next - x)
        w = y if derive(0, k, Purpose.COIN) / 2**63 < p else w
        y = y_next
        x = theta1 * z + theta2 * w + (1 - theta1 - theta2) * y
        yield x, y


@pytest.mark.quick
@pytest.mark.parametrize("name", ["none", "rand_k:0.25", "natural"])
@pytest.mark.parametrize(("adaptive", "l1"), [(False, 0), (True, 0), (False, 0.3)])
def test_practical_adiana_follows_the_equations(name, adaptive, l1):
    theta1, gamma = 0.2 * 1.4, 0.02 if adaptive else 0.02 / 0.2
    settings = {
        "momentum": 0.8,
        "weight_decay": 0.1,
        "adaptive": adaptive,
        "prox": prox.l1(l1) if l1 else None,
    }
    literal = literal_adiana(name, theta1 * gamma, theta1, 0.4, 1, gamma, 1, 0.05, False, adaptive, 0.1, l1)
    follows(lambda p: ADIANA(p, 0.02, compressor=name, **settings), literal)


@pytest.mark.quick
@pytest.mark.parametrize(("name", "omega"), [("none", 0), ("rand_k:0.25", 3), ("natural", 1 / 8)])
def test_exact_adiana_follows_the_equations(name, omega):
    p = 1 / (2 * (1 + omega)) if omega else 1
    eta = 1 / (64 * omega * (2 * p * (omega + 1) + 1) ** 2 * 2) if omega else 1 / 4
    theta1 = min(1 / 4, math.sqrt(eta * 0.1 / p))
    gamma = eta / (2 * (theta1 + eta * 0.1))
    literal = literal_adiana(name, eta, theta1, 0.5, 1 - gamma * 0.1, gamma, p, 1 / (1 + omega), True, l1=0.2)
    follows(
        lambda params: ADIANA.from_theory(params, L=2, mu=0.1, compressor=name, prox=prox.l1(0.2)), literal
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda p: ACGD(p, 0.01, weight_decay=0.1), lambda p: torch.optim.SGD(p, 0.01, 0.9, 0, 0.1, True)),
        (
            lambda p: ADIANA(p, 0.01, momentum=0, weight_decay=0.1),
            lambda p: torch.optim.SGD(p, 0.01, 0, 0, 0.1),
        ),
        (lambda p: CGD(p, 0.01), lambda p: torch.optim.SGD(p, 0.01)),
        (
            lambda p: ADIANA(p, momentum=0, weight_decay=0.1, adaptive=True),
            lambda p: torch.optim.AdamW(p, betas=(0.0, 0.99), weight_decay=0.1),
        ),
    ],
)
def test_equals_torch_where_the_mathematics_says_so(ours, theirs):
    a, b = mlp(torch.float64), mlp(torch.float64)
    torch.testing.assert_close(
        train(a, ours(a.parameters()), range(20)), train(b, theirs(b.parameters()), range(20))
    )


@pytest.mark.quick
def test_large_and_channels_last_parameters_step_like_small_ones():
    big = torch.randn(40, 50, 9, 9, dtype=torch.float64)
    params = [big.clone(), big.contiguous(memory_format=torch.channels_last), big[-1].clone()]
    optimizer = ADIANA([p.requires_grad_() for p in params], adaptive=True)
    for _ in range(3):
        for p in params:
            p.grad = p.detach().sin().contiguous()
        optimizer.step()
    torch.testing.assert_close(params[0], params[1])
    torch.testing.assert_close(params[0][-1], params[2])


@every
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("in_eval", [False, True])
def test_evaluating_saving_and_copying_change_no_bit(make, dtype, in_eval):
    def fresh():
        model = mlp(dtype)
        return model, make(model.parameters(), compressor="rotated:2")

    expected = train(*fresh(), range(8))
    model, optimizer = fresh()
    optimizer.eval(), optimizer.train()
    train(model, optimizer, range(4))
    optimizer.eval(), optimizer.eval()
    with optimizer.evaluating(), pytest.raises(RuntimeError, match=r"Call optimizer.train\(\)"):
        optimizer.step()
    optimizer.train(not in_eval), optimizer.train(not in_eval)
    file = io.BytesIO()
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    loaded = fresh()
    for item, saved in zip(loaded, torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True):
        item.load_state_dict(saved)
    assert {v.dtype for state in loaded[1].state.values() for v in state.values() if torch.is_tensor(v)} == {
        torch.float32
    }
    for pair in [
        loaded,
        copy.deepcopy((model, optimizer)),
        pickle.loads(pickle.dumps((model, optimizer))),
        (model, optimizer),
    ]:
        pair[1].train()
        assert torch.equal(train(*pair, range(4, 8)), expected)


@pytest.mark.parametrize(
    ("adaptive", "dtype", "buffers"),
    [(False, torch.float32, 2), (True, torch.float32, 3), (True, torch.bfloat16, 4)],
)
def test_state_size(adaptive, dtype, buffers):
    model = mlp(dtype)
    model[0].requires_grad_(False)
    optimizer = ADIANA(model.parameters(), adaptive=adaptive)
    train(model, optimizer, range(2))
    held = sum(v.numel() for state in optimizer.state.values() for v in state.values() if torch.is_tensor(v))
    assert held == buffers * len(flat(model[1:].parameters()))


@every
def test_small_steps_add_up_in_bf16(make):
    ends = []
    for dtype in (torch.float32, torch.bfloat16):
        p = torch.ones(4, dtype=dtype, requires_grad=True)
        optimizer = make([p])
        for _ in range(300):
            p.grad = torch.full_like(p, 2.0**-7)
            optimizer.step()
        ends.append(p.detach())
    assert ends[1][0] < 1 and torch.equal(ends[0].bfloat16(), ends[1])


@every
def test_a_warm_up_from_zero_moves_nothing(make):
    model = mlp()
    optimizer, start = make(model.parameters()), flat(model.parameters())
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: step / 10)
    assert torch.equal(train(model, optimizer, [0]), start)
    schedule.step()
    assert 0 < (train(model, optimizer, [1]) - start).abs().max() < 1


@pytest.mark.parametrize("kind", [ACGD, ADIANA])
def test_one_cycle_and_a_tensor_lr(kind):
    ends = []
    for lr in (0.5, torch.tensor(0.5, dtype=torch.float64)):
        model = mlp()
        optimizer = kind(model.parameters(), lr)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=40)
        for step in range(39):
            train(model, optimizer, [step])
            schedule.step()
        ends.append(flat(model.parameters()))
    torch.testing.assert_close(*ends)
    assert loss_at(model, 999) < 0.3


@every
def test_groups_may_be_added_and_differ(make):
    model = mlp()
    optimizer = make(model[0].named_parameters(), compressor="natural")
    train(model, optimizer, range(2))
    optimizer.add_param_group({"params": model[2].named_parameters("two"), "lr": 0.0})
    optimizer.add_param_group({"params": model[4].named_parameters("four")})
    train(model, optimizer, range(2))
    assert torch.equal(model[2].weight, mlp()[2].weight) and not torch.equal(model[4].weight, mlp()[4].weight)
    with pytest.raises(ValueError, match="lr cannot be -1"):
        optimizer.add_param_group({"params": model[5].named_parameters("five"), "lr": -1})
    assert len(optimizer.param_groups) == 3


@every
def test_weights_loaded_after_construction_count(make):
    model, late = mlp(), mlp()
    nn.init.zeros_(late[0].weight)
    optimizer = make(late.parameters(), compressor="natural")
    late.load_state_dict(model.state_dict())
    late.double(), model.double()
    assert torch.equal(
        train(late, optimizer, range(3)),
        train(model, make(model.parameters(), compressor="natural"), range(3)),
    )


@every
def test_hooks_and_closures(make):
    model, calls = mlp(), []
    optimizer = make(model.parameters())
    for name in (
        "step_pre",
        "step_post",
        "state_dict_pre",
        "state_dict_post",
        "load_state_dict_pre",
        "load_state_dict_post",
    ):
        getattr(optimizer, f"register_{name}_hook")(lambda *_, name=name: calls.append(name))

    def closure():
        calls.append(loss := loss_at(model, 0))
        loss.backward()
        return loss

    with torch.no_grad():
        assert optimizer.step(closure) is calls[1]
    optimizer.load_state_dict(optimizer.state_dict())
    assert len(calls) == 7 and "lr" in repr(optimizer)


def test_a_subclass_may_change_its_shift_rate():
    class Slowing(DIANA):
        def shift_rate(self, omega, workers):
            return 0.5 / (1 + self.steps)

    p = torch.zeros(4, requires_grad=True)
    optimizer = Slowing([p], compressor="natural")
    for _ in range(2):
        p.grad = torch.ones(4)  # powers of two, and so are sent exactly
        optimizer.step()
    assert optimizer.state[p]["mean_shift"].tolist() == [0.5 + 0.25 * 0.5] * 4


def test_a_sparse_gradient_counts_as_its_dense_form():
    ends = []
    for sparse in (True, False):
        torch.manual_seed(0)
        table = nn.Embedding(10, 3, sparse=sparse)
        optimizer = ADIANA(table.parameters())
        table(torch.tensor([1, 1, 4])).sum().backward()
        optimizer.step()
        ends.append(table.weight)
    assert all_equal(ends)


def exact_setup():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(20, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
    optimizer = ADIANA.from_theory(model.parameters(), L=10.0, mu=0.1, compressor="natural")
    masks = []
    model[2].register_forward_hook(lambda _, x, y: masks.append(y == 0))
    return model, optimizer, masks


@pytest.mark.quick
def test_exact_adiana_advances_batch_norm_and_dropout_once_a_step():
    model, optimizer, masks = exact_setup()
    optimizer.step(lambda: loss_at(model, 0).backward())
    after = torch.get_rng_state()
    twin = exact_setup()[0]
    loss_at(twin, 0)
    assert torch.equal(flat(model.buffers()), flat(twin.buffers())) and torch.equal(
        torch.get_rng_state(), after
    )
    optimizer.step(lambda: loss_at(model, 1).backward())
    assert model[1].num_batches_tracked == 2 and all_equal(masks[2:]) and not all_equal(masks[1:3])


@pytest.mark.quick
@pytest.mark.parametrize("fault", ["step\\(closure\\)", "GradScaler", "accumulated"])
def test_exact_adiana_refuses_before_any_state_changes(fault):
    model, optimizer, _ = exact_setup()
    scaler = torch.amp.GradScaler("cpu", enabled=fault == "GradScaler")
    scaler.scale(loss_at(model, 0)).backward()
    before = flat(model.parameters())
    with pytest.raises(RuntimeError, match=fault):
        scaler.step(optimizer, None if "closure" in fault else lambda: loss_at(model, 1).backward())
    assert torch.equal(flat(model.parameters()), before) and optimizer.steps == 0
    assert not any(state["mean_shift"].any() for state in optimizer.state.values())


@pytest.mark.quick
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: ADIANA(p, lr=-1), "lr cannot be -1. Choose"),
        (lambda p: ADIANA(p, lr="0.1"), "lr cannot be"),
        (lambda p: ACGD(p, momentum=1), "momentum cannot be 1"),
        (lambda p: ADIANA(p, momentum=None), "momentum cannot be None"),
        (lambda p: ADIANA(p, weight_decay=math.nan), "weight_decay"),
        (lambda p: ADIANA(p, beta2=1), "beta2"),
        (lambda p: ADIANA(p, eps=-1), "eps"),
        (lambda p: ADIANA(p, seed=0.5), "seed"),
        (lambda p: ADIANA(p, prox=0.1), "prox must be"),
        (lambda p: ADIANA(p, adaptive=True, prox=prox.l1(1)), "prox with adaptive"),
        (lambda p: ADIANA(p, compressor="natual"), "compressor 'natual'"),
        (lambda p: ADIANA.from_theory(p, L=1, mu=2), "mu=2 exceeds L=1"),
        (lambda p: ADIANA.from_theory(p, L=1, mu=0), "mu cannot be 0"),
        (lambda p: ACGD.from_theory(p, L=0), "L cannot be 0"),
        (lambda p: ACGD([torch.zeros(2, dtype=torch.complex64)]), "params.*view_as_real"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(mlp().parameters())


@every
def test_empty_groups_and_lazy_parameters(make):
    model = nn.LazyLinear(1)
    optimizer = make([{"params": []}, {"params": model.parameters()}])
    before = loss_at(model, 0)
    train(model, optimizer, [0])
    assert loss_at(model, 0) < before


@every
def test_a_cleared_or_new_state_starts_from_the_loaded_weights(make):
    model, fresh = mlp(), mlp()
    optimizer = make(model.parameters())
    start = copy.deepcopy(optimizer.state_dict())
    with warnings.catch_warnings(action="error"):
        for remedy in (optimizer.state.clear, lambda: optimizer.load_state_dict(start)):
            train(model, optimizer, range(3))
            remedy()
            model.load_state_dict(fresh.state_dict())
            with optimizer.evaluating():
                assert torch.equal(flat(model.parameters()), flat(fresh.parameters()))


def test_an_enclosing_autocast_sees_each_change_of_point():
    def losses(enclosed):
        model, seen = mlp(), []
        optimizer = ADIANA.from_theory(model.parameters(), L=1.0, mu=0.01, compressor="rotated:4")

        def closure():
            optimizer.zero_grad()
            with torch.autocast("cpu"):
                loss = loss_at(model, 0)
            loss.backward()
            seen.append(loss.item())

        for _ in range(3):
            with torch.autocast("cpu") if enclosed else torch.enable_grad():
                optimizer.step(closure)
        with torch.autocast("cpu") if enclosed else torch.enable_grad():
            closure()
            with optimizer.evaluating():
                closure()
        return seen

    assert losses(True) == losses(False)
