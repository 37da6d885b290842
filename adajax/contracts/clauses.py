"""Reporting which part of a contract failed."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def clause(subject: str, promise: str) -> Iterator[None]:
    """Turns any failure inside into an `AssertionError` that states the broken promise."""
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{subject} must {promise}.\n{type(error).__name__}: {error}") from error


def expect(holds: object, finding: str) -> None:
    if not holds:
        raise AssertionError(finding)
