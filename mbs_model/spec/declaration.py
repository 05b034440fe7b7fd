"""A whole model as a value, with the checks that its parts suit one another."""

import inspect
from collections.abc import Hashable, Iterable
from typing import Any

from mbs_model.errors import SpecError, warn
from mbs_model.spec import checks
from mbs_model.spec import interpolation as kinds
from mbs_model.spec.constraints import Constraint, Inequalities
from mbs_model.spec.derivative import Derivative, highest
from mbs_model.spec.interpolation import Basis
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.mesh import Mesh, has_region, mesh_source, periodic_axes
from mbs_model.spec.noise import AUTO, Noise, read_noise
from mbs_model.spec.penalty import Penalty, active_orders, ells
from mbs_model.spec.value import Formula, Value, set_fields


class Declaration(Value, Formula):
    """The fields of a `Model`, for the layers below it."""

    mesh: Mesh
    penalty: Penalty
    k: int
    interpolation: str | Basis
    rescale: bool
    loss: Loss
    constraints: tuple[Constraint, ...]
    noise: Noise

    def __init__(
        self,
        mesh: Mesh,
        penalty: Penalty,
        k: int | None,
        interpolation: str | Basis,
        rescale: bool,
        loss: Loss,
        constraints: Constraint | Iterable[Constraint],
        noise: Noise = AUTO,
    ) -> None:
        expect(mesh, Mesh, "mesh", "Mesh.regular(100)")
        expect(penalty, Penalty, "penalty", "Sobolev(2)")
        expect(loss, Loss, "loss", "Huber(1.0) or Poisson()")
        many = isinstance(constraints, Iterable) and not isinstance(constraints, str)
        listed: tuple[Any, ...] = tuple(constraints) if many else (constraints,)  # type: ignore
        for constraint in listed:
            expect(constraint, Constraint, "A constraint", "Increasing()")
        if not isinstance(interpolation, Basis):
            checks.choice(interpolation, "interpolation, unless a Basis,", ("auto", *kinds.KINDS))
        if k is None:
            k = max(max(penalty.reach) - 1, 0)
            k = min(k, 1) if has_region(mesh) else k
        set_fields(
            self,
            mesh=mesh,
            penalty=penalty,
            k=checks.integer(k, "k", 0, checks.MAX_ORDER),
            interpolation=interpolation,
            rescale=checks.flag(rescale, "rescale"),
            loss=loss,
            constraints=listed,
            noise=read_noise(noise),
        )
        self._check_parts()

    @property
    def dimension(self) -> int:
        return self.penalty.dimension

    def _check_parts(self) -> None:
        dimension = self.dimension
        if not ells(self.penalty):
            raise SpecError("Every scale of the penalty is 0. For no penalty, fit with lam=0.")
        if self.mesh.dimension() not in (None, dimension):
            raise SpecError(
                f"The mesh has {self.mesh.dimension()} axes, but the penalty is for {dimension}. "
                "Give each multi-index one order per axis, as in Sobolev.axial(q, p)."
            )
        if has_region(self.mesh) and (self.k > 1 or isinstance(self.interpolation, Basis)):
            raise SpecError(
                "Within a region the fit in a cell must read only that cell's corners, or it would "
                "reach across the boundary. Use k=0 or k=1, and no Basis."
            )
        kinds.check_stencil(self.interpolation, self.k, dimension)
        if sizes := self.mesh.sizes(dimension):
            check_shape(self, sizes)
        for constraint in self.constraints:
            self._check_constraint(constraint)

    def _check_constraint(self, constraint: Constraint) -> None:
        (order, axis, _), dimension = Inequalities.of(constraint), self.dimension
        kind = interpolant(self)
        if axis >= dimension:
            raise SpecError(f"{constraint!r} names no axis: they run from 0 to {dimension - 1}.")
        if order and periodic_axes(self.mesh, dimension)[axis]:
            raise SpecError(
                f"Only a constant is {constraint!r} along a periodic axis. "
                "Drop the constraint, or make the axis an ordinary one."
            )
        if not (kind == "spline" or (kind == "tensor" and self.k <= 1)):
            raise SpecError(
                f"interpolation={self.interpolation!r} with k={self.k} cannot keep {constraint!r} "
                "between the knots. Use interpolation='spline', which can."
            )
        if order == 2 and self.k == 0:
            raise SpecError(
                f"With k=0 the fit is a step function, which cannot be {constraint!r}. "
                "Use k=1, or a higher k with interpolation='spline'."
            )

    def _key(self) -> Hashable:
        parts = self.mesh, self.penalty, self.k, self.interpolation, self.rescale, self.loss
        # Equal combinations that are written in another order may be rescaled differently.
        entries = active_orders(self.penalty) * self.rescale
        firsts = frozenset((own, highest(own)) for own in entries if isinstance(own, Derivative))
        return *parts, frozenset(self.constraints), self.noise, firsts

    def __repr__(self) -> str:
        defaults = {"interpolation": "auto", "rescale": False, "loss": Squared(), "constraints": ()}
        options = "".join(
            f", {name}={getattr(self, name)!r}"
            for name, default in (defaults | {"noise": AUTO}).items()
            if getattr(self, name) != default
        )
        return f"Model({mesh_source(self.mesh)}, {self.penalty!r}, k={self.k}{options})"

    def _latex(self) -> str:
        formula = (
            rf"\min_f \; \operatorname{{mean}} \left[ {self.loss._latex()} \right]"
            rf" + \lambda \left( {self.penalty._latex()} \right), \quad \eta = O_{{k={self.k}}} f"
        )
        conditions = r", \; ".join(constraint._latex() for constraint in self.constraints)
        return formula + (rf", \quad \text{{subject to }} {conditions}" if conditions else "")


def interpolant(declaration: Declaration) -> str | Basis:
    """The kind of interpolation, with "auto" decided and synonyms merged."""
    kind = declaration.interpolation
    if kind == "auto":
        kind = "spline" if declaration.constraints else "tensor"
    return kinds.simplest(kind, declaration.k, declaration.dimension)


def check_shape(declaration: Declaration, shape: tuple[int, ...]) -> None:
    checks.nodes(shape)
    for axis, (size, order) in enumerate(zip(shape, declaration.penalty.reach, strict=True)):
        if size <= order:
            raise SpecError(
                f"Axis {axis} of the mesh has {size} knots, but a derivative of order {order} "
                f"needs at least {order + 1}. Use more knots, or a lower order."
            )
    wraps = periodic_axes(declaration.mesh, len(shape))
    kinds.check_shape(declaration.interpolation, declaration.k, shape, wraps)


def warn_of_high_k(declaration: Declaration) -> None:
    reach = max(declaration.penalty.reach)
    most = max(reach - 1, 0) if declaration.dimension == 1 else reach
    if (
        ells(declaration.penalty) == {1}
        and declaration.k > most
        and isinstance(declaration.interpolation, str)
    ):
        warn(
            f"k={declaration.k} is above {most}, the most that an ell=1 penalty of order {reach} "
            "supports: the interpolant may overshoot at breakpoints. "
            "Lower k, or raise the order."
        )


def expect(value: Any, kind: type, name: str, example: str) -> None:
    """Refuse an argument that is not a declaration of this kind."""
    if isinstance(value, type) and issubclass(value, kind) and not inspect.isabstract(value):
        required = [
            parameter.name
            for parameter in inspect.signature(value).parameters.values()
            if parameter.default is parameter.empty
        ]
        raise SpecError(
            f"{name} must be a declaration, and {value.__name__} is its class. "
            f"Call it: {value.__name__}({', '.join(required)})."
        )
    if not isinstance(value, kind):
        raise SpecError(f"{name} must be a declaration such as {example}; got {value!r:.80}.")
