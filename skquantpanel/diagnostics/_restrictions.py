"""Linear restrictions written as text. They are parsed, never evaluated.

    restrictions = equation ("," equation)*
    equation     = sum ("=" sum)*            a lone sum is set to zero
    sum          = product (("+" | "-") product)*
    product      = factor (("*" | "/")? factor)*    "*" may be left out after a number
    factor       = ("+" | "-")* (number | name | "(" sum ")")

A name is the longest coefficient name that fits, so it may hold spaces and signs; backticks mark
one that would otherwise be read differently.
"""

import re
from difflib import get_close_matches

import numpy as np

from .._panel.ids import show_some
from .._typing import Floats

MAX_DEPTH = 30
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_WORD = re.compile(r"[^\s+\-*/=,;()`]+")


def parse_restrictions(text: str, names: list[str]) -> tuple[Floats, Floats]:
    """Return ``R`` and ``r`` such that the text says ``R @ coef = r``."""
    with np.errstate(all="ignore"):
        rows = np.array(_Parser(text, names).restrictions())
    if not np.isfinite(rows).all():
        raise ValueError(f"The restrictions {text!r} hold a number too large to represent.")
    return rows[:, :-1], -rows[:, -1]


def spell(row: Floats, value: float, names: list[str]) -> str:
    """Write one restriction as text."""
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(row, names)
        if weight
    ]
    return f"{' '.join(terms).removeprefix('+ ') or 0} = {value + 0.0:g}"


class _Parser:
    """Each part's value is a vector: the coefficients' multiples, then a constant."""

    def __init__(self, text: str, names: list[str]) -> None:
        self.text, self.names, self.place, self.depth = text, names, 0, 0

    def fail(self, problem: str) -> ValueError:
        return ValueError(
            f"Cannot read the restrictions {self.text!r} at character {self.place + 1}: {problem}. "
            "Write linear equations such as 'a = b, 2 * c = 1'."
        )

    def peek(self) -> str:
        while self.text[self.place : self.place + 1].isspace():
            self.place += 1
        return self.text[self.place : self.place + 1]

    def accept(self, symbols: str) -> str:
        symbol = self.peek()
        if symbol and symbol in symbols:
            self.place += 1
            return symbol
        return ""

    def restrictions(self) -> list[Floats]:
        rows = self.equation()
        while self.accept(",;"):
            rows += self.equation()
        if self.peek():
            raise self.fail(f"unexpected {self.peek()!r}")
        return rows

    def equation(self) -> list[Floats]:
        sides = [self.sum()]
        while self.accept("="):
            self.accept("=")
            sides.append(self.sum())
        return [left - right for left, right in zip(sides, sides[1:])] or sides

    def sum(self) -> Floats:
        total = self.product()
        while sign := self.accept("+-"):
            total = total + self.product() * (-1 if sign == "-" else 1)
        return total

    def product(self) -> Floats:
        value = self.factor()
        while True:
            operator = self.accept("*/")
            if not operator and (value[:-1].any() or self.name_here() is None):
                return value
            other = self.factor()
            if other[:-1].any() and (operator == "/" or value[:-1].any()):
                raise self.fail("restrictions must be linear in the coefficients")
            if operator == "/" and other[-1] == 0:
                raise self.fail("division by zero")
            if operator == "/":
                value = value / other[-1]
            else:
                value = other * value[-1] if other[:-1].any() else value * other[-1]

    def name_here(self) -> str | None:
        """Return the longest name that starts here and does not end inside a word or a number."""
        self.peek()
        number = _NUMBER.match(self.text, self.place)
        for name in sorted(self.names, key=len, reverse=True):
            end = self.place + len(name)
            if name and self.text.startswith(name, self.place):
                cut = _WORD.match(name[-1]) and _WORD.match(self.text, end)
                if not cut and not (number and number.end() >= end):
                    return name
        return None

    def factor(self) -> Floats:
        value, sign = np.zeros(len(self.names) + 1), 1.0
        while self.name_here() is None and (symbol := self.accept("+-")):
            sign *= -1 if symbol == "-" else 1
        if (name := self.name_here()) is not None:
            self.place += len(name)
        elif self.accept("`"):
            name, closed, _ = self.text[self.place :].partition("`")
            if not closed:
                raise self.fail("a backtick is not closed")
            self.place += len(name) + 1
        elif number := _NUMBER.match(self.text, self.place):
            self.place, value[-1] = number.end(), float(number[0])
            return sign * value
        elif self.accept("("):
            return sign * self.bracket()
        elif word := _WORD.match(self.text, self.place):
            name = word[0]
        else:
            raise self.fail("a name or a number is missing")
        if name not in self.names:
            close = get_close_matches(name, self.names, 1)
            raise ValueError(
                f"Unknown coefficient {name!r} in the restrictions. "
                + (f"Did you mean {close[0]!r}? " if close else "")
                + f"The names are {show_some(self.names, 20)}."
            )
        value[self.names.index(name)] = sign
        return value

    def bracket(self) -> Floats:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self.fail("too many nested brackets")
        value = self.sum()
        if not self.accept(")"):
            raise self.fail("a bracket is not closed")
        self.depth -= 1
        return value
