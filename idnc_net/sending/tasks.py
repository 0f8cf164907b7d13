"""Running coroutines side by side."""

import asyncio
from collections.abc import Coroutine
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")


async def forever() -> NoReturn:
    """For a coroutine whose work is done, and which must not end a race."""
    while True:
        await asyncio.Event().wait()


async def race(*coroutines: Coroutine[Any, Any, T]) -> T:
    """End as the first of them ends, once the others have been cancelled and have cleaned up.

    A TaskGroup would wrap the exception, which callers of the API expect as it is.
    """
    tasks = [asyncio.create_task(each) for each in coroutines]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        errors = [task.exception() for task in tasks if not task.cancelled()]
    if error := next(filter(None, errors), None):
        raise error
    return next((task for task in tasks if not task.cancelled()), tasks[0]).result()
