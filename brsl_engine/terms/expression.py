"""Parse a user's term, such as `fuel*sqrt(air[-1])`, into a tree. Nothing is evaluated as Python.

term    = "curve(" input ["[-" lag "]"] ")" | sum
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("^" | "**") signed]
atom    = number | channel ["[-" lag "]"] | function "(" sum ")" | "(" sum ")"
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Hashable
from difflib import get_close_matches
from typing import NamedTuple, NoReturn

FUNCTIONS = ("sqrt", "log", "exp", "abs", "tanh", "sin", "cos")
CURVE = "curve"  # its column holds the channel as it is; the learner knows it by name and learns its shape
CURVE_ADVICE = "a curve is a whole term, of one input; write it as curve(wind) or curve(wind[-1])"
MOST_LAGS = 1000
# These two keep the recursion over a tree far inside Python's limit.
MOST_TOKENS = 200
MOST_DEPTH = 30

NAME = r"[^\W\d]\w*"
TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|d\s*\(\s*{NAME}\s*\)|{NAME}|\*\*|\S")


class Read(NamedTuple):
    """A channel's value, `lag` rows ago."""

    channel: str
    lag: int


class Apply(NamedTuple):
    """One of `+ - * / ^` on two operands, or a function on one."""

    operator: str
    left: "Node"
    right: "Node | None" = None


Node = float | Read | Apply


def parse_term(text: str, inputs: Collection[str], outputs: Collection[str]) -> Node:
    return _Parser(text, inputs, outputs).term()


def identity(node: Node) -> Hashable:
    """Equal for terms that differ only in the order of their factors or by a constant factor."""
    return frozenset((base, power) for base, power in _powers(node).items() if power)


def _powers(node: Node) -> Counter[Hashable]:
    powers: Counter[Hashable] = Counter()
    match node:
        case Apply("*" | "/" as operator, left, right) if right is not None:
            powers.update(_powers(left))
            (powers.update if operator == "*" else powers.subtract)(_powers(right))
        case Apply("^", base, float(power)) if power.is_integer():
            powers.update({factor: count * int(power) for factor, count in _powers(base).items()})
        case _ if reads_of(node):
            powers[node] = 1
    return powers


def reads_of(node: Node | None) -> frozenset[Read]:
    if isinstance(node, Apply):
        return reads_of(node.left) | reads_of(node.right)
    return frozenset([node] if isinstance(node, Read) else [])


class _Parser:
    def __init__(self, text: str, inputs: Collection[str], outputs: Collection[str]) -> None:
        self.text, self.inputs, self.outputs = text, inputs, outputs
        self.tokens = ["".join(token.split()) for token in reversed(TOKEN.findall(text))]
        self.depth = 0

    def term(self) -> Node:
        if len(self.tokens) > MOST_TOKENS:
            self.fail(f"it has over {MOST_TOKENS} names, numbers and signs; split it into several terms")
        if self.tokens[-2:] == ["(", CURVE]:
            return self.curve()
        node = self.sum()
        if self.tokens:
            self.fail(f"{self.tokens[-1]!r} is out of place; join factors with *, and match every bracket")
        if not identity(node):
            self.fail("it is a constant, and every output already has an intercept; remove it")
        return node

    def curve(self) -> Node:
        del self.tokens[-2:]
        read = self.atom() if self.tokens and self.tokens[-1] != "(" else None
        if not (isinstance(read, Read) and read.channel in self.inputs and self.tokens == [")"]):
            self.fail(CURVE_ADVICE)
        return Apply(CURVE, read)

    def fail(self, reason: str) -> NoReturn:
        shown = self.text if len(self.text) <= 100 else self.text[:100] + "..."
        raise ValueError(f"cannot use the term {shown!r}: {reason}")

    def accept(self, *wanted: str) -> str:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in wanted else ""

    def sum(self) -> Node:
        node = self.product()
        while operator := self.accept("+", "-"):
            node = Apply(operator, node, self.product())
        return node

    def product(self) -> Node:
        node = self.signed()
        while operator := self.accept("*", "/"):
            right = self.signed()
            if operator == "/" and right == 0:
                self.fail("it divides by zero; correct the divisor")
            node = Apply(operator, node, right)
        return node

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MOST_DEPTH:
            self.fail(f"it is nested over {MOST_DEPTH} deep; simplify it")
        if sign := self.accept("+", "-"):
            node = self.signed()
            if sign == "-":
                node = -node if isinstance(node, float) else Apply("*", -1.0, node)
        else:
            node = self.atom()
            if self.accept("^", "**"):
                node = Apply("^", node, self.signed())
        self.depth -= 1
        return node

    def atom(self) -> Node:
        if not self.tokens:
            self.fail("it ends where a channel or a number should follow; write a term such as fuel*air")
        token = self.tokens.pop()
        if token == "(":
            return self.bracketed()
        if re.match(r"\.?[0-9]", token):
            if not math.isfinite(float(token)):
                self.fail(f"{token} is too large a number; use a smaller one")
            return float(token)
        if not re.match(NAME, token):
            self.fail(f"{token!r} is out of place; use channels, numbers, brackets and + - * / ^")
        if not self.accept("("):
            return self.read(token)
        if token == CURVE:
            self.fail(CURVE_ADVICE)
        if token not in FUNCTIONS:
            self.fail(f"{token} is not a function; use {', '.join(FUNCTIONS)}, or write a lag as fuel[-1]")
        return Apply(token, self.bracketed())

    def bracketed(self) -> Node:
        node = self.sum()
        if not self.accept(")"):
            found = repr(self.tokens[-1]) if self.tokens else "the end"
            self.fail(f"found {found} where a ')' should be; close every bracket")
        return node

    def read(self, channel: str) -> Read:
        if channel not in self.inputs and channel not in self.outputs:
            nearest = get_close_matches(channel.lower(), [*self.inputs, *self.outputs], 1)
            same = [name for name in (*self.inputs, *self.outputs) if name.lower() == channel.lower()]
            advice = f"did you mean {(same or nearest)[0]}?" if same or nearest else "add it to inputs"
            self.fail(f"{channel} is not among the model's inputs or outputs; {advice}")
        lag = self.lag(channel) if self.accept("[") else 0
        if lag == 0 and channel in self.outputs:
            self.fail(
                f"{channel} is an output, so it is not known when its row is predicted; "
                f"use an earlier value, such as {channel}[-1]"
            )
        return Read(channel, lag)

    def lag(self, channel: str) -> int:
        backward = self.accept("-")
        digits = self.tokens.pop() if self.tokens else ""
        if not (re.fullmatch("[0-9]+", digits) and self.accept("]") and (backward or digits == "0")):
            self.fail(f"a lag is a negative whole number of rows; write it as {channel}[-1]")
        if float(digits) > MOST_LAGS:
            self.fail(f"a lag may be at most {MOST_LAGS} rows; use a longer period to reach further back")
        return int(float(digits))
