"""`frozen`, with the standard library's dataclass as the oracle."""

import copy
import dataclasses
import inspect
import pickle
from dataclasses import KW_ONLY, FrozenInstanceError, dataclass, field
from typing import ClassVar

import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net import Notice
from idnc_net.frozen import frozen


def family(decorate):
    @decorate
    class Base:
        kind: ClassVar[str] = "base"
        first: int

    @decorate
    class Heir(Base):
        second: int
        third: int = 3
        _: KW_ONLY
        fourth: int = 4

        def __post_init__(self):
            if self.first == 2:
                raise ValueError("two")

    return Heir


OURS, THEIRS = family(frozen), family(dataclass(frozen=True))
NUMBERS = st.integers(0, 2)
NAMES = st.sampled_from(["first", "second", "third", "fourth", "kind", "self"])


def outcome(cls, args, keywords):
    try:
        value = cls(*args, **keywords)
    except (TypeError, ValueError) as error:
        return type(error)
    changed = dataclasses.replace(value, third=1)
    return list(vars(value).items()), repr(value), hash(value), value == changed, value == 1


@given(st.lists(NUMBERS, max_size=4), st.dictionaries(NAMES, NUMBERS, max_size=4))
def test_any_call_ends_as_with_a_dataclass(args, keywords):
    assert outcome(OURS, args, keywords) == outcome(THEIRS, args, keywords)


def test_it_looks_like_a_dataclass():
    assert inspect.signature(OURS) == inspect.signature(THEIRS)
    assert OURS.__match_args__ == THEIRS.__match_args__
    assert dataclasses.asdict(OURS(0, 1)) == dataclasses.asdict(THEIRS(0, 1))
    assert OURS(0, 1) != THEIRS(0, 1)
    with pytest.raises(FrozenInstanceError):
        OURS(0, 1).first = 1
    with pytest.raises(FrozenInstanceError):
        del OURS(0, 1).first
    with pytest.raises(TypeError, match="'fifth'"):
        OURS(0, 1, fifth=5)


def test_a_program_may_copy_pickle_and_extend_an_event():
    @dataclass(frozen=True)
    class Tagged(Notice):
        tags: list = field(default_factory=list)

    notice = Notice("code", "words")
    assert pickle.loads(pickle.dumps(notice)) == copy.deepcopy(notice) == notice
    assert vars(Tagged("code", "words")) == {"code": "code", "message": "words", "tags": []}
    assert list(inspect.signature(Tagged).parameters) == ["code", "message", "tags"]
