"""What the names in a model mean: from parsed steps to graphs."""

import re
from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from stochstab.errors import listing, quote, suggest
from stochstab.expressions.arithmetic import call, operate
from stochstab.expressions.calculus import jacobian
from stochstab.expressions.functions import CONSTANTS, FUNCTIONS
from stochstab.expressions.graph import ONE, TIME, ZERO, Expr, constant, leaf, substitute, walk
from stochstab.expressions.syntax import Source, Step, canonical, parse
from stochstab.model.equation import KernelForm, Memory
from stochstab.model.names import by_state, source_at
from stochstab.runtime import checkpoint

# The differentials and random terms of a stochastic equation, as papers print them.
_NOISE_NAME = re.compile(
    r"d(t|[WwBZN](_?(\d+|[A-Za-z]))?)|(xi|ξ|eta|η|zeta|ζ)_?\d*|noise|randn?|random|normal|[WB]\d*"
)
_VARYING_ADVICE = "For a product, write '*'. To let it vary, make it a definition that reads t."
_NOISE_ADVICE = (
    "An equation holds only the drift, with no dt and no random term. For dx = f dt + g dW, write f here, "
    'and "noise": {"channels": [{"coefficients": {"x": "g"}}]} in the request.'
)
# Functions of other languages, and how to write them here.
_ELSEWHERE = {
    **dict.fromkeys(("if", "ifelse", "where"), "Write piecewise(value, condition, otherwise)."),
    **dict.fromkeys(("heaviside", "step"), "A comparison is 1 or 0, so write (x > 0)."),
    "sum": "A sum runs over one of the model's `indices`, as in sum(j, x[j]). Declare them, or write a + b.",
    **dict.fromkeys(("mod", "fmod", "rem"), "A remainder is a - b*floor(a/b)."),
}


class Scope:
    """Translates a model's expressions, and collects the memories and kernels that they use.

    `kernels` has a slot for each named kernel, which the caller fills, and gains one for each x(t - h).
    """

    def __init__(
        self,
        states: Iterable[str],
        parameters: Iterable[str],
        kernels: Iterable[str],
        settable: Iterable[str] = (),
    ) -> None:
        self._values = {canonical(name): leaf("state", i) for i, name in enumerate(states)}
        self._values |= {canonical(name): leaf("parameter", i) for i, name in enumerate(parameters)}
        self._settable = {self._values.get(canonical(name)) for name in settable}
        self._kernel_names = {canonical(name): i for i, name in enumerate(kernels)}
        self._definitions: dict[str, Source] = {}
        self.kernels: list[KernelForm | None] = [None] * len(self._kernel_names)
        self.memories: dict[Memory, int] = {}
        self.mentioned: set[Expr] = set()

    @classmethod
    def of(cls, names: Mapping[str, Expr]) -> Scope:
        """Return the scope in which these names have these meanings."""
        scope = cls((), (), ())
        scope._values = dict(names)
        return scope

    @property
    def names(self) -> dict[str, Expr]:
        """What each state, parameter and definition stands for, by its canonical name."""
        return dict(self._values)

    def define(self, definitions: Mapping[str, Source]) -> None:
        """Add named subexpressions, each after those it uses."""
        self._definitions = {canonical(name): source for name, source in definitions.items()}
        steps = {name: parse(source) for name, source in self._definitions.items()}
        uses = {name: self._definitions_in(own) for name, own in steps.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            self._definitions[cycle[0]].fail(
                uses[cycle[0]][cycle[1]],
                f"the definition is circular: {listing(cycle).replace(', ', ' → ')}. "
                "Write one of them in states and parameters.",
            )
        for name in order:
            self._values[name] = self._run(steps[name], self._definitions[name])

    def translate(self, source: Source) -> Expr:
        """Return the graph of an expression."""
        return self._run(parse(source), source)

    def translate_with(self, source: Source, own: Mapping[str, Expr]) -> Expr:
        """Return the graph of an expression that may also read some names of its own."""
        shared, self._values = self._values, self._values | dict(own)
        try:
            return self.translate(source)
        finally:
            self._values = shared

    def meaning(self, name: str) -> Expr | None:
        """Return what a name stands for, if anything."""
        return self._values.get(canonical(name))

    def translate_by_state(
        self, texts: Mapping[str, str | float], states: Sequence[str], *path: str | int
    ) -> dict[int, Expr]:
        """Return the graphs of the field at `path`, by state number."""
        sources = {name: source_at(text, *path, name) for name, text in texts.items()}
        return {i: self.translate(source) for i, source in by_state(sources, states, *path).items()}

    def translate_constant(self, source: Source) -> Expr:
        """Return the graph of an expression that may use only parameters."""
        expression = self.translate(source)
        if not expression.leaves <= {"parameter"}:
            cause = "time" if "time" in expression.leaves else "a state"
            source.fail(0, f"this must be a number or an expression in parameters; it depends on {cause}.")
        return expression

    def _definitions_in(self, steps: list[Step]) -> dict[str, int]:
        uses = {}
        timed = any(step.kind == "name" and step.text == "t" for step in steps)
        for step in steps:
            name = canonical(step.text)
            refers = step.kind == "name" or (step.kind == "call" and (timed or name not in FUNCTIONS))
            if refers and name in self._definitions:
                uses[name] = step.position
        return uses

    def _run(self, steps: list[Step], source: Source) -> Expr:
        checkpoint()
        stack: list[Expr] = []
        for i, step in enumerate(steps):
            if step.kind == "number":
                stack.append(constant(float(step.text)))
            elif step.kind == "name":
                names_kernel = i + 1 < len(steps) and _is_delayed(steps[i + 1])
                stack.append(ZERO if names_kernel else self._look_up(step, source))
            else:
                args = stack[-step.count :]
                del stack[-step.count :]
                stack.append(self._combine(step, args, steps[i - 1], source))
        return self._own_time(stack[0])

    def _own_time(self, expression: Expr) -> Expr:
        """Outside a delay's brackets, `t` is an ordinary name if the model defines it."""
        if "time" not in expression.leaves or "t" not in self._values:
            return expression
        self.mentioned.add(self._values["t"])
        return substitute([expression], {TIME: self._values["t"]})[0]

    def _look_up(self, step: Step, source: Source) -> Expr:
        name = canonical(step.text)
        if name == "t":
            return TIME
        if name in self._values:
            self.mentioned.add(self._values[name])
            return self._values[name]
        if name in CONSTANTS:
            return CONSTANTS[name]
        source.fail(step.position, self._undefined(name))

    def _undefined(self, name: str) -> str:
        known = [*self._values, *self._definitions]
        if name in self._kernel_names:
            return f"{quote(name)} is a kernel. Use it as delayed(x, {name})."
        if name in FUNCTIONS:
            return f"{quote(name)} is a function. Write {name}({FUNCTIONS[name].arguments})."
        if name == "time":
            return "'time' is not defined. Time is written t."
        hint = suggest(name, known)
        if factors := _split(name, set(known)):
            hint = f" For a product, write {quote('*'.join(factors))}."
        if _NOISE_NAME.fullmatch(name):
            if name.startswith("d") and not factors:
                return f"{quote(name)} is not defined. {_NOISE_ADVICE}"
            hint = f"{hint or ' Add it to `parameters` or `definitions`.'} If it is noise: {_NOISE_ADVICE}"
        elif name == "e":
            hint = " For the exponential, write exp(x)."
        return f"{quote(name)} is not defined.{hint or ' Add it to `parameters` or `definitions`.'}"

    def _combine(self, step: Step, args: list[Expr], previous: Step, source: Source) -> Expr:
        if step.kind == "operator":
            return operate(step.text, args)
        if _is_delayed(step):
            if previous.kind != "name" or canonical(previous.text) not in self._kernel_names:
                source.fail(
                    previous.position,
                    "the second argument of delayed(x, K) must name a kernel in `delays` "
                    f"(there are: {listing(self._kernel_names)}). For one lag, write x(t - h).",
                )
            return self._remember(args[0], self._kernel_names[canonical(previous.text)], step, source)
        name = canonical(step.text)
        if name in self._values and len(args) == 1 and "time" in args[0].leaves:
            varies = not self._is_constant(self._values[name])
            if varies or (name not in FUNCTIONS and "t" not in self._values):
                return self._lagged(self._look_up(step, source), args[0], step, source)
        return self._call(name, args, step, source)

    def _call(self, name: str, args: list[Expr], step: Step, source: Source) -> Expr:
        if (function := name if name in self._values else name.lower()) in FUNCTIONS:
            return call(function, args, step.position, source)
        if name == "delayed":
            source.fail(step.position, "wrong number of arguments. Write delayed(x, K).")
        if name in self._values or name in self._definitions or name in CONSTANTS:
            source.fail(
                step.position + len(step.text),
                f"an operator is missing after {quote(name)}. For a product, write {name}*(…); "
                f"for a delay, {name}(t - h).",
            )
        if mend := _ELSEWHERE.get(name.lower()):
            source.fail(step.position, f"{quote(name)} is not a function. {mend}")
        is_timed = any("time" in arg.leaves for arg in args)
        if _NOISE_NAME.fullmatch(name) or (is_timed and suggest(name, [*self._values, *self._definitions])):
            source.fail(step.position, self._undefined(name))
        if is_timed and not suggest(name, FUNCTIONS):
            detail = "Write it out in `t`, with `piecewise` for a table, or define it and drop the brackets."
            source.fail(step.position, f"{quote(name)} is not a function, nor a state with a delay. {detail}")
        hint = suggest(name, [*FUNCTIONS, "delayed"]) or f" The functions are: {listing(FUNCTIONS, 60)}."
        source.fail(step.position, f"{quote(name)} is not a function.{hint}")

    def _is_constant(self, expression: Expr, *but: str) -> bool:
        """Return whether it reads only parameters that no event sets, and the kinds of leaf in `but`."""
        return expression.leaves <= {"parameter", *but} and self._settable.isdisjoint(walk([expression]))

    def _lagged(self, expression: Expr, when: Expr, step: Step, source: Source) -> Expr:
        lag = -substitute([when], {TIME: ZERO})[0]
        if jacobian([when], [TIME])[0][0] is not ONE or not lag.leaves <= {"parameter"}:
            source.fail(step.position, f"write a delay as {step.text}(t - h), where h uses only parameters.")
        if self._is_constant(expression):
            source.fail(step.position, f"{quote(step.text)} is a constant. " + _VARYING_ADVICE)
        if lag is ZERO or self._is_constant(expression, "time"):
            return substitute([expression], {TIME: TIME - lag})[0]
        for index, form in enumerate(self.kernels[len(self._kernel_names) :], len(self._kernel_names)):
            if form is not None and form.numbers[0] is lag:
                return self._remember(expression, index, step, source)
        self.kernels.append(KernelForm("discrete", (lag,), source.pointer))
        return self._remember(expression, len(self.kernels) - 1, step, source)

    def _remember(self, expression: Expr, kernel: int, step: Step, source: Source) -> Expr:
        expression = self._own_time(expression)
        if "memory" in expression.leaves:
            source.fail(step.position, "a delay inside a delay is not supported. Add the lags: x(t - h - k).")
        if "local" in expression.leaves:
            source.fail(step.position, "an event's `draws` and `at_trigger` have no past.")
        if self._is_constant(expression):
            return expression
        return leaf("memory", self.memories.setdefault(Memory(expression, kernel), len(self.memories)))


def _is_delayed(step: Step) -> bool:
    return step.kind == "call" and step.text == "delayed" and step.count == 2


def _split(name: str, known: set[str]) -> list[str] | None:
    """Return known names that spell `name` when run together, as 'beta' and 'S' do 'betaS'."""
    spelled: dict[int, list[str]] = {0: []}
    for end in range(1, min(len(name), 60) + 1):
        start = next((i for i in spelled if name[i:end] in known), None)
        if start is not None:
            spelled[end] = [*spelled[start], name[start:end]]
    return spelled.get(len(name))
