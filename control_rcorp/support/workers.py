"""Runs chunks of work here or on the user's executor, behind a progress bar."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from tqdm import tqdm

from control_rcorp.errors import RcorpError, SolverError
from control_rcorp.support.arguments import flag
from control_rcorp.support.types import Advance

Task = TypeVar("Task")
Result = TypeVar("Result")

QUIET_SECONDS = 2.0


@contextmanager
def progress_bar(label: str, total: int | None, wanted: bool) -> Iterator[Advance]:
    """Yield a function that counts work done. A bar appears only if somebody is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if wanted and watched:
        with tqdm(desc=label, total=total, delay=QUIET_SECONDS, leave=False, miniters=0) as bar:
            yield bar.update
    else:
        yield lambda _: None


class Workers(NamedTuple):
    """Where work runs, and whether it shows progress."""

    executor: Executor | None = None
    progress: bool = False

    @classmethod
    def checked(cls, executor: object, progress: object) -> "Workers":
        """Validate a user's `executor` and `progress`."""
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor() or "
                f"a Dask client's get_executor(), not {type(executor).__name__}."
            )
        return cls(executor, flag(progress, "progress"))

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Sequence[Task],
        sizes: Sequence[int],
        label: str,
    ) -> list[Result]:
        """Return `function` of every task, in order. `sizes` says what each counts for."""
        results = []
        futures: list[Future[Result]] = []
        with progress_bar(label, sum(sizes), self.progress) as advance:
            if self.executor is None:
                for task, size in zip(tasks, sizes, strict=True):
                    results.append(function(task))
                    advance(size)
                return results
            try:
                futures.extend(self.executor.submit(function, task) for task in tasks)
                for future, size in zip(futures, sizes, strict=True):
                    # Short waits let Ctrl-C through on every platform.
                    while not future.done():
                        wait([future], timeout=0.2)
                    results.append(future.result())
                    advance(size)
            except RcorpError:
                raise
            except Exception as error:
                raise SolverError(
                    f"A worker failed ({type(error).__name__}: {error}). Check that the executor "
                    "is running and has control_rcorp installed, or leave executor out."
                ) from error
            finally:
                for future in futures:
                    future.cancel()
        return results
