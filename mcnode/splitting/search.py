"""What the two methods have in common: a junction's work on one Reset."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

from mcnode.model.messages import EVERYTHING, Answer, Question, Window
from mcnode.splitting.branch import Branch

Ask: TypeAlias = Callable[[Branch, Question], None]


class Search(ABC):
    """Asks its branches through `ask`, and leaves its latest word for the parent in `answer`."""

    def __init__(self, branches: Sequence[Branch], ask: Ask) -> None:
        self.branches = branches
        self.ask = ask
        self.answer: Answer | None = None
        self.interval: Window = EVERYTHING
        """The best bounds so far on the demand at the Reset's price."""

    @abstractmethod
    def start(self, question: Question) -> None: ...

    @abstractmethod
    def hear(self, branch: Branch) -> None:
        """Carry on, now that `branch.answer` is new."""
