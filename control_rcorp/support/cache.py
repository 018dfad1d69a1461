"""Results that are kept with the object that they are of."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., object])


def cached_method(method: Method) -> Method:
    """Call a method only once for each object and the same positional arguments.

    Unlike with `functools.cache`, the results are freed, and pickled, with the object.
    """
    name = f"_cached_{method.__name__}"

    @functools.wraps(method)
    def wrapper(owner: object, *args: Hashable) -> object:
        results = vars(owner).setdefault(name, {})
        if args not in results:
            results[args] = method(owner, *args)
        return results[args]

    return cast(Method, wrapper)
