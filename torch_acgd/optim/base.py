"""What all our optimizers share: their state, the source of their gradients, and the loop of a step."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import Optimizer, ParamsT

from .. import compressors
from ..compressors import Compressor
from ..kernels.capture import refuse_capture
from ..utils import compat, migrations
from ..utils.arguments import check_integer, check_parameter, check_range
from ..utils.dtypes import working_dtype
from ..utils.shards import is_sharded, local_part
from . import edits, fused, keywords, saved
from .batches import batches
from .gradient_source import GradientSource, NextGradient, Uncompressed, announce_optimizer, hook_on
from .simulation import SHIFT_KEYS, InProcess, SingleMachine
from .update import Prox, Rule, apply
from .weights import SwappingOptimizer

Group = dict[str, Any]
Closure = Callable[[], Any]


class CompressedOptimizer(SwappingOptimizer):
    """The base of ACGD, ADIANA, CGD, DCGD and DIANA. Each defines `_method`, `_rule` and perhaps more.

    Whatever a checkpoint must hold is in `param_groups` or `state`. In the forms that `from_theory` builds, a
    group's ``lr`` is 1 and multiplies the theorem's step size.
    """

    _method: str

    def __init__(
        self,
        params: ParamsT,
        defaults: Group,
        compressor: str | Compressor | None,
        seed: int,
        prox: Prox | None = None,
    ) -> None:
        if prox is not None and not callable(prox):
            raise TypeError(f"prox must be a function prox(tensor, step), like prox.l1(0.1), not {prox!r}.")
        self.compressor = None if compressor is None else compressors.get(compressor)
        self.prox = prox
        self._source: GradientSource = Uncompressed()
        self._keywords: dict[int, Group] = {}  # the keywords of torch's optimizers last seen in each group
        records = {"format": saved.FORMAT, "method": self._method, "steps": 0, "training": True}
        records["seed"] = check_integer("seed", seed)
        super().__init__(params, {"form": "practical", **defaults, **records})

    @classmethod
    def _from_theory(cls, params: ParamsT, form: str, L: float, mu: float, **options: Any) -> Self:
        check_range("L", L, ends="()")
        check_range("mu", mu)
        optimizer = cls.__new__(cls)  # the subclass's own constructor builds only the practical form
        defaults = {"form": form, "lr": 1.0, "L": float(L), "mu": float(mu)}
        CompressedOptimizer.__init__(optimizer, params, defaults, **options)
        return optimizer

    def _rule(self, group: Group, step: int) -> Rule:
        """The group's next step, for a parameter that is taking its `step`th."""
        raise NotImplementedError

    def _buffers(self, group: Group) -> tuple[str, ...]:
        """The names of the model-sized state. All start at x, except ``square``, which starts at zero."""
        return ()

    def shift_rate(self, omega: float, workers: int) -> float | None:
        """The rate that this method needs for its shifts, or None if the practical one will do."""
        return None

    @property
    def needs_closure(self) -> bool:
        """Whether a step takes two gradients, as exact ADIANA's does."""
        return False

    @property
    def theoretical(self) -> bool:
        """Whether `from_theory` built this optimizer."""
        return self.param_groups[0]["form"] != "practical"

    @property
    def seed(self) -> int:
        return self.param_groups[0]["seed"]

    @property
    def steps(self) -> int:
        return self.param_groups[0]["steps"]

    # The step.

    @compat.outside_graphs  # its coefficients change, so torch.compile would make a new graph for each step
    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the closure's loss if there is one."""
        if not self.training:
            raise RuntimeError("step() was called in evaluation mode. Call optimizer.train() first.")
        refuse_capture("an optimizer of torch_acgd", "its learning rate and its count of steps")
        self._check_source()
        if self.steps == 0:
            self._follow_groups()
        loss, gradients = self._evaluate(closure)
        for index, group in enumerate(self.param_groups):
            self._keywords[index] = keywords.follow(group, self._keywords.get(index, {}))
            self._step_group(group, gradients)
        for group in self.param_groups:
            group["steps"] += 1
        if self.shift_rate(self._source.omega, self._source.workers) != self._asked_rate:
            self._use(self._source)  # a subclass may change its rate from step to step
        return loss

    def _evaluate(self, closure: Closure | None) -> tuple[Any, dict[Tensor, Tensor]]:
        """The closure's loss, and the source's gradient for each parameter that has one."""
        with torch.enable_grad():
            loss = closure() if closure is not None else None
        gradients, seed, steps = {}, self.seed, self.steps
        for group in self.param_groups:
            for p in group["params"]:
                if p.grad is not None:
                    if not self.state[p].get("step"):
                        self._start(group, p)
                    gradients[p] = self._source.gradient(p, self.state[p], seed, steps)
        return loss, gradients

    def _step_group(self, group: Group, gradients: dict[Tensor, Tensor]) -> None:
        rows = []
        for parameter in filter(gradients.__contains__, group["params"]):
            state = self.state[parameter]
            state["step"] += 1
            row = self._row(parameter)
            if "square" in self._buffers(group):
                row["square"] = local_part(state["square"])
            row["g"] = local_part(gradients[parameter])
            if group.get("maximize") and not self.theoretical:
                row["g"] = -row["g"]
            rows.append((state["step"], row))
        if self.prox is None and keywords.allows_kernel(group):
            rows = fused.step(rows, group["lr"], lambda lr, step: self._rule({**group, "lr": lr}, step))
        if not rows:
            return
        settings = {**group, "lr": float(group["lr"])}  # read a GPU tensor once, since the host must wait
        for step, batch in batches(rows, may_split=self.prox is None):
            if "written" in batch:
                edits.carry(batch)
            if "parameter" in batch:
                apply(self._rule(settings, step), {**batch, "g": [g.float() for g in batch["g"]]}, self.prox)
                compat.foreach.copy_(batch["parameter"], batch["x"])
            else:
                apply(self._rule(settings, step), batch, self.prox)
            if "written" in batch:
                compat.foreach.copy_(batch["written"], batch.get("parameter", batch["x"]))

    # Groups and their state.

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        try:
            self._keywords[len(self.param_groups) - 1] = keywords.follow(group, {})
            self._check_group(group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        group["training"], group["seed"] = self.training, self.seed
        if not self._connected:
            self._use(self._own_source())
        self._make_state(group)

    def _make_state(self, group: Group) -> None:
        """Create the state before the first step. Otherwise distributed checkpointing would take a step to do so."""
        announce_optimizer(self, group["params"])
        for p in group["params"]:
            if not self.state.get(p):
                self.state[p] = (
                    self._new_state(group, p) if p.requires_grad and not is_lazy(p) else {"step": 0}
                )

    def _follow_groups(self) -> None:
        """Match the state to the groups, whose parameters Accelerate replaces by sharded ones. Free the old ones."""
        for replaced in self.state.keys() - set(self.all_parameters()):
            del self.state[replaced]
            self._written.forget(replaced)
        for group in self.param_groups:
            self._make_state(group)

    def _check_group(self, group: Group) -> None:
        check_range("lr", group["lr"])
        if group["form"] != "practical":
            check_range("L", group["L"], ends="()")
            check_range("mu", group["mu"])
            if (mu := group["mu"]) > (L := group["L"]):
                raise ValueError(f"mu={mu:g} exceeds L={L:g}, which no function allows. Choose mu <= L.")
        check_range("weight_decay", group.get("weight_decay", 0))
        if group.get("momentum") is not None:
            check_range("momentum", group["momentum"], high=1)
        for parameter in group["params"]:
            check_parameter(parameter)

    def _state_names(self, group: Group, parameter: Tensor) -> tuple[str, ...]:
        return (*self._buffers(group), "x") if parameter.dtype.itemsize == 2 else self._buffers(group)

    def _new_state(self, group: Group, parameter: Tensor) -> dict[str, Any]:
        names, dtype = self._state_names(group, parameter), working_dtype(parameter.dtype)
        buffers = {name: torch.zeros_like(parameter, dtype=dtype) for name in names}
        return {**buffers, "step": 0, **self._source.new_shifts(parameter)}

    def _start(self, group: Group, parameter: Tensor) -> None:
        """Copy the starting point only now, since weights may be loaded, moved or cast after construction."""
        state, names = self.state[parameter], self._state_names(group, parameter)
        place = (parameter.device, working_dtype(parameter.dtype))
        moved = any((t.device, t.dtype) != place for t in state.values() if isinstance(t, Tensor))
        if moved or not {"step", *names} <= set(state):
            state = self.state[parameter] = self._new_state(group, parameter)
        for name in set(names) - {"square"}:
            state[name].copy_(parameter)
        self._written.forget(parameter)

    # The source of the gradients.

    def connect(self, source: GradientSource) -> None:
        """Leave the compression to `source`. `register` and `SimulatedWorkers` call this."""
        self._follow_groups()
        self._use(source)
        for parameter, state in self.state.items():
            for name in SHIFT_KEYS:
                state.pop(name, None)
            if parameter.requires_grad:
                state.update(source.new_shifts(parameter))

    def _use(self, source: GradientSource) -> None:
        self._source = source
        self._asked_rate = self.shift_rate(source.omega, source.workers)
        source.next_gradient = NextGradient(moves_shifts=not self.needs_closure, shift_rate=self._asked_rate)
        if self.needs_closure:
            compat.show_scaler_to(self)  # so that a step can refuse it

    def _own_source(self) -> GradientSource:
        return Uncompressed() if self.compressor is None else SingleMachine(self, self.compressor, workers=1)

    @property
    def _connected(self) -> bool:
        return not isinstance(self._source, Uncompressed | SingleMachine)

    def _real_source(self) -> GradientSource:
        """The source that the gradients come through, even if it is a hook that was never given this optimizer."""
        if self._connected:
            return self._source
        trainable = (p for group in self.param_groups for p in group["params"] if p.requires_grad)
        return next(map(hook_on, trainable), None) or self._source

    def _check_source(self) -> None:
        if self._real_source() is not self._source and (self.theoretical or self.compressor is not None):
            raise RuntimeError(
                "A compression hook is on these parameters, but it does not know this optimizer, so gradients would "
                "be compressed twice or the steps be sized wrongly. Call torch_acgd.register(model, optimizer), or "
                "pass optimizer= to ShiftState."
            )
        if self._connected or self._source.omega == 0:
            return
        advice = "Call torch_acgd.register(model, optimizer)."
        if any(is_sharded(p) for p in self.state):
            raise RuntimeError(f"Only the hook can compress sharded gradients. {advice}")
        if self.steps == 0 and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
            problem = "This optimizer compresses gradients that were sent in full, which saves no bytes."
            warnings.warn(f"{problem} {advice}", stacklevel=2)

    # Saving, loading and copying.

    def state_dict(self) -> dict[str, Any]:
        self._follow_groups()
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a saved state whole, or raise and change nothing."""
        loaded: dict[Tensor, dict[str, Any]] = {}

        def check(_: Optimizer, final: dict[str, Any]) -> dict[str, Any]:  # runs after the user's own hooks
            loaded.update(saved.checked_state(self, final, self._check_group, self._new_state))
            return {**final, "state": {}}  # torch would round our fp32 state to a 16-bit parameter's dtype

        def restore(_: Optimizer) -> None:
            self.state.update(loaded)

        saved.check_is_dict(state_dict)
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        workers = self._source.workers if isinstance(self._source, InProcess) else 1
        extras = {"compressor": self.compressor, "prox": self.prox, "_workers": workers}
        return {**super().__getstate__(), **extras}

    def __setstate__(self, state: dict[str, Any]) -> None:
        workers = state.pop("_workers", None)
        super().__setstate__(state if workers is None else migrations.pickled_optimizer(state, edits.Written))
        self._keywords = dict(enumerate(map(keywords.found_in, self.param_groups)))
        if workers is not None:  # a pickled or copied optimizer is not connected to any hook or simulation
            self._use(self._own_source())
            if workers > 1 and self.compressor is not None:
                self.connect(self._source)  # several workers' shifts are of no use to one
