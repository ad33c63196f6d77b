"""Each public function and class explains its parameters, and has an example that runs."""

import doctest
import inspect
import re
import sys

import pytest

import pyomo_lpcc

NAMES = [name for name in pyomo_lpcc.__all__ if name != "__version__"]


def failures_in(documented):
    """Run the examples of a module, or of an object and its methods, and return their reports."""
    runner = doctest.DocTestRunner(verbose=False)
    reports = []
    for examples in doctest.DocTestFinder().find(documented):
        runner.run(examples, out=reports.append)
    assert runner.tries
    return "".join(reports)


def named_parameters(public):
    """Return the names of the parameters, apart from ``*args`` and ``**keywords``."""
    if inspect.isclass(public) and issubclass(public, Exception):
        return []
    parameters = inspect.signature(public).parameters.values()
    return [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


@pytest.mark.parametrize("name", NAMES)
def test_the_docstring_lists_the_parameters_and_has_an_example(name):
    public = getattr(pyomo_lpcc, name)
    text = inspect.cleandoc(public.__doc__)
    assert re.search(r"^Examples\n-+\n.*^>>> ", text, re.S | re.M)
    # A dataclass that is only returned to the user lists its fields as attributes.
    sections = re.findall(r"^(?:Parameters|Attributes)\n-+\n(.*?)(?=^\w+\n-+$)", text, re.S | re.M)
    headings = re.findall(r"^\S[^:\n]*", "".join(sections), re.M)
    listed = re.findall(r"\w+", " ".join(headings))
    assert [parameter for parameter in named_parameters(public) if parameter not in listed] == []


@pytest.mark.parametrize("name", NAMES)
def test_the_examples_print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert failures_in(getattr(pyomo_lpcc, name)) == ""


@pytest.mark.parametrize("module", ["pyomo_lpcc", "pyomo_lpcc.modelling.bilevel.transformation"])
def test_the_examples_of_what_is_registered_with_pyomo(module):
    assert failures_in(sys.modules[module]) == ""
