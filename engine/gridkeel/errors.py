"""The errors that gridkeel raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches

MAX_PROBLEMS_SHOWN = 50


class GridkeelError(Exception):
    """Root of gridkeel's errors. The message is written for the user: where, what, and the way out."""


class SiteError(GridkeelError):
    """A site or network file cannot be used. `problems` lists every fault that was found."""

    def __init__(self, source: str, problems: Iterable[str]) -> None:
        self.source = source
        self.problems = tuple(problems)
        super().__init__(source, self.problems)

    def __str__(self) -> str:
        lines = [f"{self.source}: {problem}" for problem in self.problems[:MAX_PROBLEMS_SHOWN]]
        if len(self.problems) > MAX_PROBLEMS_SHOWN:
            lines.append(f"{self.source}: and {len(self.problems) - MAX_PROBLEMS_SHOWN} more problems")
        return "\n".join(lines)


class NoEquilibriumError(GridkeelError):
    """The power flow found no steady state."""


class ModelError(GridkeelError):
    """A dynamic model cannot describe this network."""


class EstimationError(GridkeelError):
    """The measurements do not give a usable picture of the network."""


def quoted(text: object) -> str:
    """A user's text in double quotes, cut short, and with nothing in it that a terminal would act on."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)[:80])
    return f'"{shown}"'


def suggestion(word: str, valid: Iterable[str]) -> str:
    """' (did you mean "x"?)' for the nearest valid word, or nothing if none is near."""
    by_lower = {choice.lower(): choice for choice in valid}
    near = get_close_matches(word[:80].lower(), by_lower, n=1, cutoff=0.5)
    return f" (did you mean {quoted(by_lower[near[0]])}?)" if near else ""
