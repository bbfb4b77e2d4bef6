"""What a user of help() and of the reference can count on."""

import dataclasses
import doctest
import functools
import inspect
import re

import numpy as np
import pytest

import qlbm_tn as qt

NAMES = sorted(set(dir(qt)) - {"__version__"})
# What these return in their turn is for those who extend the package.
PARTS = {"Scheme"}


def members(name):
    """(label, function) for a public function, or for each method and property that a class has from the package."""
    found = getattr(qt, name)
    if not inspect.isclass(found):
        yield name, found
        return
    for key in dir(found):
        member = inspect.getattr_static(found, key)
        function = member.func if isinstance(member, functools.cached_property) else getattr(member, "fget", member)
        function = getattr(function, "__func__", function)
        if not key.startswith("_") and inspect.isfunction(function) and function.__module__.startswith("qlbm_tn"):
            yield f"{name}.{key}", function


def described(text):
    """The names that the sections of a docstring explain."""
    return set(re.findall(r"^ +\*{0,2}(\w+):", text, re.M))


@pytest.mark.parametrize("name", NAMES)
def test_every_member_says_what_it_does_takes_and_returns(name):
    found, lacking = getattr(qt, name), []
    if inspect.isclass(found):
        text = vars(found).get("__doc__") or ""
        assert text and not text.startswith(f"{name}("), "it has no docstring of its own"
        fields = [field.name for field in dataclasses.fields(found)] if dataclasses.is_dataclass(found) else []
        inherited = "\n".join(base.__doc__ or "" for base in found.__mro__)
        lacking += [f"{name}.{key}" for key in {*fields, *getattr(found, "_fields", ())} - described(inherited)]
        lacking = [label for label in lacking if "._" not in label]
    for label, function in members(name):
        text, signature = function.__doc__ or "", inspect.signature(function)
        arguments = set(signature.parameters) - {"self", "cls"}
        lacking += [label] * (not text) + [f"{label}({key})" for key in arguments - described(text)]
        if arguments and signature.return_annotation is not None and "Returns:" not in text:
            lacking.append(f"what {label} returns")
        lacking += [f"{label} names a page that the wheel lacks"] * ("docs/" in text)
    assert not lacking


@pytest.mark.parametrize("name", sorted(set(NAMES) - PARTS))
def test_the_types_that_it_returns_are_exported(name):
    for label, function in members(name):
        returned = re.findall(r"qlbm_tn[\w.]*\.(\w+)", str(inspect.signature(function).return_annotation))
        assert set(returned) <= set(NAMES), label


def test_the_examples_in_the_docstrings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, shown = doctest.DocTestRunner(), set()
    for name in NAMES:
        if ">>>" in (text := getattr(qt, name).__doc__):
            runner.run(doctest.DocTestParser().get_doctest(text, {"qt": qt, "np": np}, name, None, None))
            shown.add(name)
    assert runner.failures == 0
    assert shown >= {"Problem", "simulate", "plan", "Result", "Field", "march", "circuit", "run_circuit", "load"}


@pytest.mark.parametrize("shape", [[9], [8, 6], [4, 3, 2]])
def test_a_problem_a_result_and_a_field_show_themselves(shape):
    def function(*nodes):
        return 1 + nodes[0]

    function.__name__ = "<script>"
    problem = qt.Problem(shape, 0.8, 3, initial=["cos(x)", function], boundary={"x": ["wall", {"value": 1}]})
    result = qt.simulate(problem)
    assert "cos(x); the function <script>" in str(problem) and "x wall and value" in str(problem)
    assert "&lt;script&gt;" in problem._repr_html_() and "<script>" not in problem._repr_html_()
    assert "certified=True" in repr(result) and f"{result.mass:.10g}" in str(result)
    assert f"{result.mass:.6g}" in repr(result.phi) and f"{result.phi.to_numpy().max():.6g}" in str(result.phi)
    assert all("data:image/png" in shown._repr_html_() for shown in (result, result.phi))
