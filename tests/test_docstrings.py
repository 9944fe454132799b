"""Every public function says what it takes and gives, and its example runs."""

import doctest
import inspect
import re

import pytest

import buq_dask

FUNCTIONS = [name for name in buq_dask.__all__ if inspect.isfunction(getattr(buq_dask, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_parameter_is_described(name):
    function = getattr(buq_dask, name)
    text = inspect.getdoc(function)
    for heading in ("Parameters", "Returns", "Examples"):
        assert f"{heading}\n{'-' * len(heading)}\n" in text
    listed = re.findall(r"^(\*{0,2}\w+(?:, \w+)*)(?: : .*)?\n    ", text, re.M)
    described = {each.lstrip("*") for names in listed for each in names.split(", ")}
    assert set(inspect.signature(function).parameters) <= described


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs(name, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(getattr(buq_dask, name))
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with client.as_current():
        failed, attempted = runner.run(example)
    assert attempted and not failed
