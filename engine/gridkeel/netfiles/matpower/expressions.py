"""The arithmetic that case files use: matrices, slices, the five operators and a few functions."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from gridkeel.errors import quoted
from gridkeel.netfiles.draft import UnreadableError
from gridkeel.netfiles.matpower.case import Value
from gridkeel.netfiles.matpower.tokens import Token, tokens
from gridkeel.numerics.arrays import Floats, Ints

# Each bounds the time or memory that a file can ask for, far above what the largest readable case needs.
MAX_DEPTH = 40
MAX_TOKENS = 500_000
MAX_ENTRIES = 20_000_000

_CONSTANTS = {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "pi": np.pi, "true": 1.0, "false": 0.0}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


def scalar(value: float) -> Floats:
    """A number as MATLAB has it: a matrix of one row and one column."""
    return np.array([[value]], dtype=float)


class Evaluator:
    """Recursive descent that computes as it reads. `listing` is true where a space ends an entry of a matrix."""

    def __init__(self, text: str) -> None:
        self.variables: dict[str, Value] = {}
        self.row_lines: list[int] = []  # of the matrix that was written out last
        self._stream = tokens(text)
        self.next, self._after = next(self._stream), next(self._stream)
        self.line = self.next.line
        self._depth = self._tokens = self._entries = 0
        self._ends: list[int] = []

    def refuse(self, problem: str) -> NoReturn:
        """Raise `UnreadableError` with this problem, at the present line."""
        raise UnreadableError(f"line {self.line}: {problem}")

    def unexpected(self, token: Token) -> NoReturn:
        """Raise `UnreadableError` for a token that cannot stand where it does."""
        self.line = token.line
        if token.kind == "end" or token.text == "\n":
            self.refuse("the statement stops before it is complete")
        self.refuse(
            f"{quoted(token.text.strip())} is not understood here. gridkeel reads a case without running it: "
            "load it in MATPOWER, and write the plain numbers with savecase"
        )

    def take(self) -> Token:
        """Consume the next token and return it. Refuses a file of more than `MAX_TOKENS`."""
        token, self.next, self._after = self.next, self._after, next(self._stream)
        self.line, self._tokens = token.line, self._tokens + 1
        if self._tokens > MAX_TOKENS:
            self.refuse("the file is too long to be a case within the limits")
        return token

    def at(self, *symbols: str) -> bool:
        """Whether the next token is one of these symbols. It is not consumed."""
        return self.next.kind == "symbol" and self.next.text in symbols

    def accept(self, *symbols: str) -> bool:
        """Consume the next token if it is one of these symbols, and return whether it was."""
        return self.at(*symbols) and bool(self.take())

    def expect(self, symbol: str) -> None:
        """Consume this symbol, or refuse the file if something else comes next."""
        if not self.accept(symbol):
            self.unexpected(self.next)

    def spend(self, entries: float) -> None:
        """Count so many computed numbers, and refuse the file once they add up to more than `MAX_ENTRIES`."""
        self._entries += int(min(entries, MAX_ENTRIES + 1))
        if self._entries > MAX_ENTRIES:
            self.refuse("the file computes more numbers than a case within the limits has")

    def numbers(self, value: Value) -> Floats:
        """The value as a matrix, whose entries count against the limit. Refuses a text or a cell array."""
        if not isinstance(value, np.ndarray):
            self.refuse("there is text where a number belongs")
        self.spend(value.size)
        return value

    def expression(self, listing: bool = False) -> Value:
        """Read one expression, which may be a range, and return its value."""
        self._depth += 1
        if self._depth > MAX_DEPTH:
            self.refuse("the brackets are nested too deeply")
        parts = [self._sum(listing)]
        while len(parts) < 3 and self.accept(":"):
            parts.append(self._sum(listing))
        self._depth -= 1
        return parts[0] if len(parts) == 1 else self._range([self.numbers(part) for part in parts])

    def subscripts(self, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
        """Reads `(rows, columns)`, and gives them counted from zero."""
        self.expect("(")
        rows = self._subscript(shape[0])
        self.expect(",")
        columns = self._subscript(shape[1])
        self.expect(")")
        self.spend(len(rows) * len(columns))
        return rows[:, None], columns[None, :]

    def _subscript(self, size: int) -> Ints:
        if self.accept(":"):
            return np.arange(size)
        self._ends.append(size)
        index = self.numbers(self.expression()).ravel(order="F")
        self._ends.pop()
        if not ((index >= 1) & (index <= size) & (index == index.round())).all():
            self.refuse(f"an index is not a whole number from 1 to {size}")
        return index.astype(np.int64) - 1

    def _range(self, parts: list[Floats]) -> Floats:
        if any(part.size != 1 or not part.item().is_integer() or abs(part.item()) > MAX_ENTRIES for part in parts):
            self.refuse("a range is read only over whole numbers")
        first, step, last = parts[0].item(), parts[1].item() if len(parts) == 3 else 1.0, parts[-1].item()
        count = max(0, int((last - first) // step) + 1) if step else 0
        self.spend(count)
        return np.asarray(first + step * np.arange(count, dtype=float))[None, :]

    def _sum(self, listing: bool) -> Value:
        value = self._product(listing)
        # In a matrix, "1 -2" is two entries, while "1 - 2" and "1-2" are one.
        while self.at("+", "-") and not (listing and self.next.spaced and not self._after.spaced):
            value = self._apply(self.take().text, value, self._product(listing))
        return value

    def _product(self, listing: bool) -> Value:
        value = self._signed(self._power, listing)
        while self.at("*", "/", ".*", "./"):
            value = self._apply(self.take().text, value, self._signed(self._power, listing))
        return value

    def _signed(self, operand: Callable[[bool], Value], listing: bool) -> Value:
        negative = False
        while self.at("+", "-"):
            negative ^= self.take().text == "-"
        return -self.numbers(operand(listing)) if negative else operand(listing)

    def _power(self, listing: bool) -> Value:
        value = self._primary(listing)
        while self.at("^", ".^", "'"):
            if (operator := self.take().text) != "'":
                value = self._apply(operator, value, self._signed(self._primary, listing))
            elif value is not None:
                value = self.numbers(value).T
        return value

    def _apply(self, operator: str, first: Value, second: Value) -> Floats:
        left, right = self.numbers(first), self.numbers(second)
        single = left.size == 1, right.size == 1
        if not {"*": any(single), "/": single[1], "^": all(single)}.get(operator, True):
            self.refuse(f'matrix algebra is not read: for entry by entry, write ".{operator}"')
        if not any(single) and left.shape != right.shape:
            self.refuse(f'the two sides of "{operator}" differ in size')
        return self._real(_OPERATORS[operator[-1]], left, right)

    def _real(self, function: Callable[..., Any], *arguments: Floats) -> Floats:
        value: Floats = function(*arguments)
        if np.isnan(value).any() and not any(np.isnan(argument).any() for argument in arguments):
            self.refuse("the result is not a real number")
        return value

    def _primary(self, listing: bool) -> Value:
        match token := self.take():
            case Token("number", text):
                return scalar(float(text))
            case Token("text", text):
                return text[1:-1]
            case Token("name", _):
                return self._named(token, called=self.at("(") and not (listing and self.next.spaced))
            case Token("symbol", "("):
                value = self.expression()
                self.expect(")")
                return value
            case Token("symbol", "["):
                return self._matrix()
        if token.text != "{":
            self.unexpected(token)
        self._skip_cells()
        return None

    def _named(self, token: Token, called: bool) -> Value:
        name = token.text
        if name in self.variables:
            value = self.variables[name]
            if called and isinstance(value, np.ndarray):
                return value[self.subscripts(value.shape)]
            return value
        if name == "end" and self._ends:
            return scalar(self._ends[-1])
        if name in _CONSTANTS:
            return scalar(_CONSTANTS[name])
        if name not in _FUNCTIONS or not called:
            self.unexpected(token)
        return self._real(_FUNCTIONS[name], self.numbers(self._primary(False)))

    def _skip_cells(self) -> None:
        opened, depth = self.line, 1
        while depth:
            token = self.take()
            if token.kind == "end":
                raise UnreadableError(f'line {opened}: this "{{" is never closed')
            if token.kind == "name" and token.text not in _CONSTANTS and token.text not in self.variables:
                self.unexpected(token)
            if token.kind == "symbol":
                depth += (token.text == "{") - (token.text == "}")

    def _matrix(self) -> Floats:
        opened = self.line
        blocks: list[Floats] = []
        lines: list[int] = []
        while not self.accept("]"):
            if self.next.kind == "end":
                raise UnreadableError(f'line {opened}: this "[" is never closed')
            line = self.next.line
            if not self.accept(";", "\n") and (block := self._row()).size:
                blocks.append(block)
                lines += [line] * len(block)
        self.row_lines = lines
        if not blocks:
            return np.zeros((0, 0))
        widths = np.array([block.shape[1] for block in blocks for _ in block])
        usual = np.bincount(widths).argmax()
        if len(odd := np.flatnonzero(widths != usual)):
            raise UnreadableError(
                *(f"line {lines[k]}: this row has {widths[k]} numbers, and others have {usual}" for k in odd)
            )
        return np.vstack(blocks)

    def _row(self) -> Floats:
        if self.next.kind == "row":
            return np.array([self.take().text.replace(",", " ").split()], dtype=float)
        entries = []
        while not self.at(";", "\n", "]") and self.next.kind != "end":
            entries.append(self.numbers(self.expression(listing=True)))
            if not (self.accept(",") or self.next.spaced or self.at(";", "\n", "]")):
                self.unexpected(self.next)
        entries = [entry for entry in entries if entry.size] or [np.zeros((0, 0))]
        if len({len(entry) for entry in entries}) > 1:
            self.refuse("the parts of this row differ in height")
        return np.hstack(entries)
