"""The statements of a MATPOWER `.m` file. Nothing is executed: a statement is one of these forms, or is refused.

function mpc = name          [PQ, PV, ...] = idx_bus        define_constants
name = expression            name(rows, columns) = expression
"""

import numpy as np

from gridkeel.errors import quoted
from gridkeel.netfiles.matpower.case import INDEX_FUNCTIONS, Case
from gridkeel.netfiles.matpower.expressions import Evaluator, scalar
from gridkeel.netfiles.matpower.tokens import Token

_SEPARATORS = (";", ",", "\n")
_LAST_WORDS = ("return", "end", "endfunction")


def interpret(text: str) -> Case:
    """The case that the text of a `.m` file defines. Raises `UnreadableError`."""
    return _Script(text).run()


class _Script(Evaluator):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._lines: dict[str, list[int]] = {}
        self._structs: set[str] = set()

    def run(self) -> Case:
        outputs = self._header() if self._more() and self.next.text == "function" else []
        while self._more() and self.next.text not in _LAST_WORDS:
            self._statement()
            if not self.at(*_SEPARATORS) and self.next.kind != "end":
                self.unexpected(self.next)
        while self._more():
            if (token := self.take()).text not in _LAST_WORDS:
                self.unexpected(token)
        return self._case(outputs)

    def _more(self) -> bool:
        while self.accept(*_SEPARATORS):
            pass
        return self.next.kind != "end"

    def _header(self) -> list[str]:
        self.take()
        outputs = self._names() if self.accept("[") else [self.take().text]
        self.expect("=")
        # MATLAB goes by the file's name, so whatever the function calls itself does not matter.
        while not self.at(*_SEPARATORS, "(") and self.next.kind != "end":
            self.take()
        if self.accept("("):
            self._names(")")
        return outputs

    def _names(self, closing: str = "]") -> list[str]:
        names = []
        while not self.accept(closing):
            if self.next.kind != "name" and not self.at("~"):
                self.unexpected(self.next)
            names.append(self.take().text)
            self.accept(",")
        return names

    def _statement(self) -> None:
        match token := self.take():
            case Token("symbol", "["):
                self._column_names()
            case Token("name", "define_constants"):
                for constants in INDEX_FUNCTIONS.values():
                    self.variables |= {name: scalar(value) for name, value in constants.items()}
            case Token("name", name) if self.accept("="):
                self._assign(name)
            case Token("name", name) if self.at("(") and name in self.variables:
                self._assign_part(name)
            case _:
                self.unexpected(token)

    def _column_names(self) -> None:
        names = self._names()
        self.expect("=")
        token = self.take()
        values = INDEX_FUNCTIONS.get(token.text, {}).values()
        if not 0 < len(names) <= len(values):
            self.unexpected(token)
        if self.accept("("):
            self.expect(")")
        self.variables |= {name: scalar(value) for name, value in zip(names, values, strict=False)}

    def _assign(self, name: str) -> None:
        line, self.row_lines = self.line, []
        if name in self._structs:
            self.refuse(f"{quoted(name)} is replaced after its fields were set")
        if self.next.text == "struct":
            self.take()
            if self.accept("("):
                self.expect(")")
            return
        self._structs.add(name.rpartition(".")[0])
        self.variables[name] = value = self.expression()
        written_out = isinstance(value, np.ndarray) and 0 < len(value) == len(self.row_lines)
        self._lines[name] = self.row_lines if written_out else [line]

    def _assign_part(self, name: str) -> None:
        target = self.numbers(self.variables[name]).copy()
        rows, columns = self.subscripts(target.shape)
        self.expect("=")
        value, shape = self.numbers(self.expression()), (rows.size, columns.size)
        if 1 in shape and value.shape == shape[::-1]:
            value = value.T
        if value.size != 1 and value.shape != shape:
            self.refuse('the two sides of "=" differ in size')
        target[rows, columns] = value
        self.variables[name] = target

    def _case(self, outputs: list[str]) -> Case:
        if len(outputs) > 1:  # version 1 returns its tables one by one, in a fixed order
            order = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
            names = {key: name for key, name in zip(order, outputs, strict=False) if name in self.variables}
        else:
            structs = outputs or [name.removesuffix(".bus") for name in self.variables if name.endswith(".bus")]
            if len(structs) > 1:
                self.refuse('the file has several cases: name the one to read, as in "function mpc = name"')
            prefix = f"{structs[0]}." if structs else ""
            names = {name.removeprefix(prefix): name for name in self.variables if name.startswith(prefix)}
        fields = {key: self.variables[name] for key, name in names.items()}
        return Case(fields, {key: self._lines.get(name, []) for key, name in names.items()})
