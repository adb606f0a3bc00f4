"""Every public call documents each argument, its result, and an example that runs."""

import dataclasses
import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import cvxcubic as cc
from cvxcubic import methods, paper, study, teaching

#: Users get these from calls, and do not make them.
RESULTS = cc.Front, cc.FrontStatus, cc.Status, cc.Cone


def public():
    for module in (cc, methods, paper, study, study.metrics, teaching):
        for item in (getattr(module, name) for name in module.__all__):
            if callable(item) and not (inspect.isclass(item) and issubclass(item, Exception)):
                yield item
                names = list(vars(item)) if inspect.isclass(item) else ()
                members = (getattr(item, name) for name in names if not name.startswith("_"))
                fields = [
                    getattr(item, name, None) for name in getattr(item, "__annotations__", ())
                ]
                yield from (
                    m
                    for m in members
                    if (inspect.isfunction(m) or inspect.ismethod(m)) and m not in fields
                )


@pytest.mark.parametrize("item", list(public()), ids=lambda item: item.__qualname__)
def test_a_docstring(item, tmp_path, monkeypatch):
    text = inspect.getdoc(item)
    heads = re.findall(r"^(\S.*)\n    \S", text, re.M)
    documented = {name.strip("*") for head in heads for name in head.split(" : ")[0].split(", ")}
    if item not in RESULTS:
        assert set(inspect.signature(item).parameters) - {"self"} <= documented
    if inspect.isroutine(item):
        assert ("Returns\n-------" in text) == (item.__annotations__["return"] is not None)
    elif dataclasses.is_dataclass(item):
        assert {field.name for field in dataclasses.fields(item)} <= documented

    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, item.__qualname__, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert tried and not failed


def test_there_is_a_version():
    assert re.fullmatch(r"\d+\.\d+\.\d+", cc.__version__)
