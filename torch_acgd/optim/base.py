"""The books that all the optimizers keep: state, the two points x and y, and the link to a channel."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import Optimizer, ParamsT

from .. import compressors
from ..arguments import check_integer, check_parameter, check_range
from ..compressors import Compressor
from ..kernels.formats import working_dtype
from ..shifts import Channel, Turn, hook_on
from . import saved
from .batches import Batch, batches
from .edits import Watch, warn_of_edits
from .local import SHIFT_KEYS, LocalChannel
from .rules import Prox

Group = dict[str, Any]
Closure = Callable[[], Any]


def _local(tensor: Tensor) -> Tensor:
    """This rank's part of a DTensor, or the tensor itself."""
    return getattr(tensor, "_local_tensor", tensor)


class CompressedOptimizer(Optimizer):
    """The base of ACGD, ADIANA, CGD, DCGD and DIANA.

    Whatever a checkpoint must hold is in `param_groups` or `state`. In the forms that `from_theory` builds, a
    group's ``lr`` is 1 and multiplies the theorem's step size.
    """

    _watch = Watch()  # since our last write to the parameters

    def __init__(
        self,
        params: ParamsT,
        defaults: Group,
        compressor: str | Compressor | None,
        seed: int,
        prox: Prox | None = None,
    ) -> None:
        if prox is not None and not callable(prox):
            raise TypeError(
                f"prox must be a function prox(tensor, step), such as prox.l1(0.1), not {prox!r}."
            )
        self.compressor = None if compressor is None else compressors.get(compressor)
        self.prox = prox
        self.turn = self._first_turn(defaults.get("form"))
        self._channel: Channel | None = None
        books = {"format": saved.FORMAT, "method": self._method, "steps": 0, "training": True}
        super().__init__(
            params, {"form": "practical", **defaults, **books, "seed": check_integer("seed", seed)}
        )

    # What a method defines.

    _method: str

    def _buffers(self, group: Group) -> tuple[str, ...]:
        """The names of the model-sized state. All start at x, except ``square``, which starts at zero."""
        return ()

    def _update(self, group: Group, step: int, batch: Batch) -> None:
        raise NotImplementedError

    def _first_turn(self, form: str | None) -> Turn:
        return Turn()

    def _evaluate(self, closure: Closure | None) -> tuple[Any, dict[Tensor, Tensor]]:
        """The loss, and the estimate g for each parameter that has a gradient."""
        with torch.enable_grad():
            loss = closure() if closure is not None else None
        return loss, self._receive()

    def shift_rate(self, omega: float, workers: int) -> float | None:
        """The rate that this method needs for its shifts, or None to leave it to the channel."""
        return None

    # Construction.

    @classmethod
    def _from_theory(
        cls,
        params: ParamsT,
        form: str,
        L: float,
        mu: float,
        compressor: str | Compressor | None,
        seed: int,
        prox: Prox | None = None,
    ) -> Self:
        check_range("L", L, ends="()")
        check_range("mu", mu)
        optimizer = cls.__new__(cls)
        defaults = {"form": form, "lr": 1.0, "L": float(L), "mu": float(mu)}
        CompressedOptimizer.__init__(optimizer, params, defaults, compressor, seed, prox)
        return optimizer

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        try:
            self._check_group(group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        group["training"], group["seed"] = self.training, self.seed
        fresh = group["params"]
        if self.compressor is not None and (self._channel is None or type(self._channel) is LocalChannel):
            self._channel = LocalChannel(self, self.compressor, 1)
            self._channel.serve(self)
        # Eagerly, because distributed checkpointing would otherwise take a step to create the state.
        for parameter in fresh:
            self.state[parameter] = {"step": 0}
            if parameter.requires_grad and not is_lazy(parameter):
                self._allocate(group, parameter)

    def _check_group(self, group: Group) -> None:
        check_range("lr", group["lr"])
        if group["form"] != "practical":
            check_range("L", group["L"], ends="()")
            check_range("mu", group["mu"])
            if group["mu"] > group["L"]:
                raise ValueError(
                    f"mu={group['mu']:g} exceeds L={group['L']:g}, which no function allows. Choose mu <= L."
                )
        check_range("weight_decay", group.get("weight_decay", 0))
        if group.get("momentum") is not None:
            check_range("momentum", group["momentum"], high=1)
        for parameter in group["params"]:
            check_parameter(parameter)

    def _names(self, group: Group, parameter: Tensor) -> tuple[str, ...]:
        return self._buffers(group) + (("x",) if parameter.dtype.itemsize == 2 else ())

    def _allocate(self, group: Group, parameter: Tensor) -> None:
        real = working_dtype(parameter.dtype)
        self.state[parameter] = {
            name: torch.zeros_like(parameter, dtype=real) for name in self._names(group, parameter)
        }
        self.state[parameter]["step"] = 0
        if isinstance(self._channel, LocalChannel):
            self._channel.allocate(parameter, self.state[parameter])

    def _start(self, group: Group, parameter: Tensor) -> None:
        """Copy the starting point only now: weights may be loaded, moved or cast after construction."""
        state, names = self.state[parameter], self._names(group, parameter)
        place = (parameter.device, working_dtype(parameter.dtype))
        held = [value for value in state.values() if isinstance(value, Tensor)]
        if "step" not in state or set(names) - set(state) or any((t.device, t.dtype) != place for t in held):
            self._allocate(group, parameter)
        for name in set(names) - {"square"}:
            self.state[parameter][name].copy_(parameter)

    # The channel.

    def all_parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    @property
    def seed(self) -> int:
        return self.param_groups[0]["seed"]

    @property
    def steps(self) -> int:
        return self.param_groups[0]["steps"]

    @property
    def theoretical(self) -> bool:
        """Whether `from_theory` built this optimizer."""
        return self.param_groups[0]["form"] != "practical"

    @property
    def needs_closure(self) -> bool:
        """Whether a step takes two gradients, as exact ADIANA's does."""
        return not self._first_turn(self.param_groups[0]["form"]).moves_shifts

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # GradScaler then announces itself to step(), which can refuse it.
        return self.needs_closure

    def connect(self, channel: Channel) -> None:
        """Leave the compression to `channel`. `register` and `SimulatedWorkers` call this."""
        self._channel = channel
        channel.serve(self)
        for parameter, state in self.state.items():
            for name in SHIFT_KEYS:
                state.pop(name, None)
            if isinstance(channel, LocalChannel) and parameter.requires_grad:
                channel.allocate(parameter, state)

    def _source(self) -> Channel | None:
        """The channel that the gradients come through, also if it is a hook that nobody mentioned."""
        if self._channel is not None and type(self._channel) is not LocalChannel:
            return self._channel
        trainable = (p for group in self.param_groups for p in group["params"] if p.requires_grad)
        return next(map(hook_on, trainable), None) or self._channel

    def _check_source(self) -> None:
        if self._source() is not self._channel and (self.theoretical or self.compressor is not None):
            raise RuntimeError(
                "A compression hook is on these parameters, but it does not know this optimizer, so gradients would "
                "be compressed twice or the steps be sized wrongly. Call torch_acgd.register(model, optimizer), or "
                "pass optimizer= to ShiftState."
            )
        alone = type(self._channel) is LocalChannel and self._channel.omega > 0
        if alone and any(_local(p) is not p for p in self.state):
            raise RuntimeError(
                "Only the hook can compress sharded gradients. Call torch_acgd.register(model, optimizer)."
            )
        if (
            alone
            and self.steps == 0
            and dist.is_available()
            and dist.is_initialized()
            and dist.get_world_size() > 1
        ):
            warnings.warn(
                "This optimizer compresses gradients after they were sent in full, which saves no bytes. "
                "Call torch_acgd.register(model, optimizer).",
                stacklevel=2,
            )

    def _receive(self) -> dict[Tensor, Tensor]:
        """The parameters' gradients, compressed here if no hook or simulation has done so."""
        gradients = {p: p.grad.to_dense() for p in self.all_parameters() if p.grad is not None}
        channel = self._channel
        if type(channel) is not LocalChannel or channel.omega == 0:
            return gradients
        now = channel.round(self.steps)
        for group in self.param_groups:
            for p in group["params"]:
                if p in gradients:
                    if not self.state[p].get("step"):
                        self._start(group, p)
                    gradients[p] = channel.average(p, gradients[p], self.state[p], now)
        return gradients

    # The step.

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the closure's loss if there is one."""
        if not self.training:
            raise RuntimeError("step() was called in evaluation mode. Call optimizer.train() first.")
        self._check_source()
        edited = self._watch.saw_edits(self.state)
        loss, gradients = self._evaluate(closure)
        if edited and gradients:
            warn_of_edits()
        for group in self.param_groups:
            rows = []
            for parameter in group["params"]:
                if parameter not in gradients:
                    continue
                if not self.state[parameter].get("step"):
                    self._start(group, parameter)
                state = self.state[parameter]
                state["step"] += 1
                row = {name: _local(state[name]) for name in self._names(group, parameter)}
                row["parameter" if "x" in row else "x"] = _local(parameter)
                row["g"] = _local(gradients[parameter])
                rows.append((state["step"], row))
            settings = {**group, "lr": float(group["lr"])}  # a tensor on a GPU is waited for only once
            for step, batch in batches(rows, may_split=self.prox is None):
                if "parameter" in batch:  # 16 bits: the rule works on the fp32 master copy
                    batch["g"] = [g.float() for g in batch["g"]]
                self._update(settings, step, batch)
                if "parameter" in batch:
                    torch._foreach_copy_(batch["parameter"], batch["x"])
        for group in self.param_groups:
            group["steps"] += 1
        self._watch = Watch(self.state)
        return loss

    # The two points.

    @property
    def training(self) -> bool:
        return self.param_groups[0]["training"]

    def evaluation_points(self) -> dict[Tensor, Tensor]:
        """For each parameter that has a y but does not hold it now, that y."""
        if not self.training:
            return {}
        return {p: state["y"] for p, state in self.state.items() if state.get("step") and "y" in state}

    def train(self, mode: bool = True) -> None:
        """Put x, where gradients are taken, into the parameters. Repeating it changes nothing."""
        if mode == self.training:
            return
        if self._watch.saw_edits(self.state):
            warn_of_edits()
        with torch.no_grad():
            for parameter, state in self.state.items():
                if not state.get("step") or "y" not in state:
                    continue
                if "x" in state:
                    parameter.copy_(state["x" if mode else "y"])
                else:  # a swap keeps x to the bit, with no third buffer
                    held = parameter.clone()
                    parameter.copy_(state["y"])
                    state["y"].copy_(held)
        for group in self.param_groups:
            group["training"] = mode
        self._watch = Watch(self.state)
        torch.clear_autocast_cache()  # an enclosing autocast would go on with its casts of the other point
        if (source := self._source()) is not None:
            source.parameters_replaced()

    def eval(self) -> None:
        """Put y, the point to evaluate and to ship, into the parameters. It never changes the run."""
        self.train(False)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Hold y in the parameters for the length of a ``with`` block."""
        was_training = self.training
        self.eval()
        try:
            yield
        finally:
            self.train(was_training)

    # Saving and copying.

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a saved state whole, or raise and change nothing."""
        # As a hook, this sees the state after the user's own hooks have had their say.
        loaded: dict[Tensor, dict[str, Any]] = {}

        def check(_: Optimizer, final: dict[str, Any]) -> dict[str, Any]:
            loaded.update(saved.checked_state(self, final))
            return {**final, "state": {}}  # torch would round our fp32 state to a 16-bit parameter's dtype

        def restore(_: Optimizer) -> None:
            self.state.update(loaded)
            self._watch = Watch()  # the weights that go with it may be loaded before or after
            if isinstance(self._channel, LocalChannel):
                self._channel.seed = self.seed

        saved.check_outline(state_dict)
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        workers = self._channel.workers if isinstance(self._channel, LocalChannel) else 1
        extras = {"compressor": self.compressor, "prox": self.prox, "turn": self.turn, "_workers": workers}
        return {**super().__getstate__(), **extras}

    def __setstate__(self, state: dict[str, Any]) -> None:
        workers = state.pop("_workers", None)
        super().__setstate__(state)
        if workers is not None:  # a copy, not a load. It belongs to no hook and to no simulation.
            self._channel = None
            if self.compressor is not None:
                self._channel = LocalChannel(self, self.compressor, 1)
                self._channel.serve(self)
                if workers > 1:
                    self.connect(self._channel)
