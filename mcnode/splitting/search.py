"""What the methods have in common: a junction's work on one Reset."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from typing import TypeAlias, TypeVar

from mcnode.model.messages import EVERYTHING, Answer, Question, Window
from mcnode.splitting.branch import Branch

T = TypeVar("T")
Waiting: TypeAlias = Generator[None, None, T]
Ask: TypeAlias = Callable[[Branch, Question], None]


class Search(ABC):
    """Asks its branches through `ask`, and leaves its latest word for the parent in `answer`."""

    def __init__(self, branches: Sequence[Branch], ask: Ask) -> None:
        self.branches = branches
        self.ask = ask
        self.answer: Answer | None = None
        self.interval: Window = EVERYTHING
        """The best bounds so far on the demand at the Reset's price."""
        self.provisional = False
        """The shares now charged may turn out wrong."""

    @abstractmethod
    def start(self, question: Question) -> None: ...

    @abstractmethod
    def hear(self, branch: Branch) -> None:
        """Carry on, now that `branch.answer` is new."""


class Stepwise(Search):
    """A search that puts questions, waits for all of their final answers, and goes on."""

    def __init__(self, branches: Sequence[Branch], ask: Ask) -> None:
        super().__init__(branches, ask)
        self._awaited: set[Branch] = set()

    def start(self, question: Question) -> None:
        self._question = question
        self._steps = self._run(question)
        next(self._steps, None)

    def hear(self, branch: Branch) -> None:
        if branch.done and branch in self._awaited:
            self._awaited.remove(branch)
            if not self._awaited:
                next(self._steps, None)

    @abstractmethod
    def _run(self, question: Question) -> Waiting[None]: ...

    def _put(self, branch: Branch, question: Question) -> None:
        if question != branch.question:
            self.ask(branch, question)

    def _wait(self, branches: Sequence[Branch]) -> Waiting[None]:
        self._awaited = {branch for branch in branches if not branch.done}
        if self._awaited:
            yield


def proportions(sizes: Sequence[float]) -> list[float]:
    """Parts of one. If the sizes are infinite or all zero, the largest get equal parts."""
    top = max(sizes, default=0.0)
    scaled = [size / top if 0 < top < math.inf else float(size == top) for size in sizes]
    total = sum(scaled)
    return [size / total for size in scaled]
