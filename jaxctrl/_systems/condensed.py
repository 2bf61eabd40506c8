"""A system that has been reduced once, to be evaluated many times."""

from jaxtyping import Array, Float

from .._core.executor import entry
from .._response.evaluate import evaluate, raise_for_reduction, reduce_model
from .._response.methods import AbstractMethod, Auto, Reduction, Use, check_method
from .base import AbstractSystem, keeps_names
from .state_space import AbstractRationalSystem, StateSpace, to_ss


class Condensed(AbstractRationalSystem):
    """What `condense` returns: the original `system`, with its reduction."""

    system: StateSpace
    _reduction: Reduction

    @property  # type: ignore[misc]  # To the base class, `dt` may be a field or a property.
    def dt(self) -> Float[Array, ""] | None:  # type: ignore[override]
        return self.system.dt

    @property
    def n_states(self) -> int:
        return self.system.n_states

    @entry
    def state_space(self) -> StateSpace:
        return self.system

    def _response(
        self, s: Array, method: AbstractMethod, estimate: bool, where: str
    ) -> tuple[Array, Array]:
        if method != Auto():
            raise ValueError("a condensed system keeps its method; pass the method to condense")
        if self.system.B.ndim > 2:
            self.system._model()
        return evaluate(self._reduction, s, method, estimate, where)

    def __repr__(self) -> str:
        return f"Condensed({repr(self.system).splitlines()[0]})"


@entry
@keeps_names
def condense(sys: AbstractSystem, method: AbstractMethod = Auto()) -> Condensed:
    """A system that has done the O(n³) part of `evalfr` once, for use at many separate points.

    Arguments:
    - `sys`: a system.
    - `method`: how the response is evaluated. See `Auto` for the default and its accuracy.

    Returns a system with the same response, which every function takes. To differentiate with
    respect to the matrices, call `condense` inside the differentiated function.

    >>> G = jc.condense(jc.StateSpace([[-1.0]], [[1.0]], [[2.0]]))
    >>> G(1j).tolist()
    [[(1-1j)]]
    """
    check_method(method)
    system = to_ss(sys)
    reduction = reduce_model(system._model(), method, use=Use(reused=True))
    raise_for_reduction(reduction.status, "condense")
    return Condensed(system, reduction)  # type: ignore[call-arg]
