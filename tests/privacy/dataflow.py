"""Follow the rows through a jaxpr, and report wherever they get out without noise.

A value is labelled with what it may depend on. The labels of the rows and the key are dropped only
at the marks of `jaxtrunc.privacy.noise.marks`: the first, only from a value that noise has reached,
or from a key that is bound to them.
Whether that noise is enough, and used once, is for the other checks in this folder.
"""

import jax
from jax.extend import core

from jaxtrunc.privacy.noise import marks

ROWS, KEY, NOISE, ANSWER = "rows", "key", "noise", "a noisy answer"
PUBLIC = frozenset()


def leaks(function, x, key):
    """The ways in which the rows or the key escape from `function(x, key)`, in words."""
    jaxpr = jax.make_jaxpr(function)(x, key).jaxpr
    walk = Walk()
    results = walk.through(jaxpr, [frozenset({ROWS}), frozenset({KEY})])
    walk.require_public(results, "an output")
    if any(KEY in label for label in results):
        walk.found.add("the key, in an output")
    if not walk.answers:
        walk.found.add("nothing: the rows reach no query, so this check shows nothing")
    return walk.found


class Walk:
    def __init__(self):
        self.found, self.answers, self.known = set(), 0, {}

    def require_public(self, labels, place):
        if any(ROWS in label for label in labels):
            self.found.add(place)

    def through(self, jaxpr, inputs):
        """The labels of the results, given those of the arguments."""
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        case = (id(jaxpr), *inputs)
        if case not in self.known:
            labels = dict(zip(jaxpr.invars, inputs, strict=True))

            def read(atoms):
                return [
                    PUBLIC if isinstance(a, core.Literal) else labels.get(a, PUBLIC) for a in atoms
                ]

            for equation in jaxpr.eqns:
                results = self.equation(equation, read(equation.invars))
                labels.update(zip(equation.outvars, results, strict=True))
            self.known[case] = jaxpr, read(jaxpr.outvars)  # The jaxpr keeps its id in use.
        return self.known[case][1]

    def equation(self, equation, inputs):
        name, params = equation.primitive.name, equation.params
        if name == "name":
            return [self.mark(params["name"], inputs[0])]
        if name in ("jit", "closed_call", "custom_jvp_call"):
            return self.through(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if name == "custom_vmap_call":  # Of `isolated`, whose rule is a loop over this program.
            return self.through(params["call"], inputs)
        if name == "cond":
            self.require_public(inputs[:1], "the choice of a branch")
            branches = [self.through(branch, inputs[1:]) for branch in params["branches"]]
            return [inputs[0].union(*labels) for labels in zip(*branches, strict=True)]
        if name == "while":
            for_test, for_body = params["cond_nconsts"], params["body_nconsts"]
            fixed, carry = inputs[for_test : for_test + for_body], inputs[for_test + for_body :]
            carry = self.settle(lambda c: self.through(params["body_jaxpr"], fixed + c), carry)
            test = self.through(params["cond_jaxpr"], inputs[:for_test] + carry)
            self.require_public(test, "the condition of a loop")
            return carry
        if name == "scan":
            first, count = scan_layout(params)
            fixed, carry, slices = inputs[:first], inputs[first:][:count], inputs[first + count :]

            def body(carry):
                return self.through(params["jaxpr"], fixed + carry + slices)

            carry = self.settle(lambda carry: body(carry)[:count], carry)
            return carry + body(carry)[count:]
        if "callback" in name or "print" in name or equation.effects:
            self.require_public(inputs, "the host")
        only_combines = name == "reduce" or name.startswith("scatter")
        if any(True for _ in core.jaxprs_in_params(params)) and not only_combines:
            self.require_public(inputs, f"{name}, which this check cannot see into")
        return [PUBLIC.union(*inputs)] * len(equation.outvars)

    def mark(self, name, label):
        if name == marks.NOISE_SCALE:
            self.require_public([label], "the scale of the noise")
        if name == marks.NOISE:
            self.require_public([label], "the noise itself")
            return frozenset({NOISE, KEY})
        if name == marks.BOUND_KEY and KEY in label:
            return frozenset({KEY})
        if name == marks.PUBLIC_WORDS:
            return label - {KEY}
        if name == marks.NOISY_ANSWER and NOISE in label:
            self.answers += ROWS in label
            return frozenset({ANSWER})
        if name == marks.SHOWN_BINS and ANSWER in label:
            return frozenset({ANSWER})
        return label

    @staticmethod
    def settle(body, carry):
        while (grown := [a | b for a, b in zip(carry, body(carry), strict=True)]) != carry:
            carry = grown
        return carry


def scan_layout(params):
    """The number of a scan's constants, and of its carried values."""
    if "ft_in" in params:  # Newer versions of JAX.
        constants, carried, _ = params["ft_in"].unpack()
        return len(constants.vals), len(carried.vals)
    return params["num_consts"], params["num_carry"]
