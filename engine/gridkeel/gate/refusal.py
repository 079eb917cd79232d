"""A failure as a value. It is apart from the rest of the gate, so that a worker can return one without loading that."""

from dataclasses import dataclass

from gridkeel.network.model import Network


@dataclass(frozen=True)
class Refusal:
    """Why something is not done, as a clause to put in a sentence, and the island that it is about if it is one."""

    reason: str
    island: Network | None = None
