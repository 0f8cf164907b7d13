"""Frozen dataclasses that share their methods. Compiling them for each class slows every start."""

from dataclasses import MISSING, dataclass, fields
from inspect import Parameter, Signature
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def frozen(cls: type[T]) -> type[T]:
    """As `dataclass(frozen=True)`, for fields with a plain default or none."""
    cls.__doc__ = cls.__doc__ or cls.__name__  # or `dataclass` spells out the signature
    made: Any = dataclass(frozen=True, init=False, eq=False, repr=False)(cls)
    defaults = {field.name: field.default for field in fields(made)}
    required = {name for name, default in defaults.items() if default is MISSING}
    finish = getattr(made, "__post_init__", None)

    def init(self: Any, /, *args: Any, **keywords: Any) -> None:
        given = dict(zip(made.__match_args__, args, strict=False), **keywords)
        all_placed = len(given) == len(args) + len(keywords)
        if not (all_placed and required <= given.keys() <= defaults.keys()):
            made.__signature__.bind(*args, **keywords)  # raises the usual TypeError
        vars(self).update(defaults, **given)
        if finish:
            self.__post_init__()

    made.__init__, made.__signature__ = init, _LazySignature()
    made.__eq__, made.__hash__, made.__repr__ = _equals, _hash, _describe
    return cls


def _values(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(value)}


def _equals(self: Any, other: object) -> Any:
    return _values(self) == _values(other) if type(other) is type(self) else NotImplemented


def _hash(self: Any) -> int:
    return hash(tuple(_values(self).values()))


def _describe(self: Any) -> str:
    listed = ", ".join(f"{name}={value!r}" for name, value in _values(self).items())
    return f"{type(self).__qualname__}({listed})"


class _LazySignature:
    def __get__(self, _: object, cls: type) -> Signature:
        parameters = [
            Parameter(
                field.name,
                Parameter.KEYWORD_ONLY if field.kw_only else Parameter.POSITIONAL_OR_KEYWORD,
                default=Parameter.empty if field.default is MISSING else field.default,
                annotation=field.type,
            )
            for field in fields(cls)
        ]
        return Signature(parameters, return_annotation=None)
