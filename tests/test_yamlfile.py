"""YAML files mean what people mean by them, and their limits hold."""

import pytest
from series_files import write

from buq_dask import BadInput, BuqWarning, yamlfile


class Bus(yamlfile.Section):
    cost: float = 0
    demand: str | None = None
    neighbours: tuple[str, ...] = ()


class Grid(yamlfile.Section):
    buses: dict[str, Bus]


@pytest.fixture
def load(tmp_path):
    return lambda *lines, **options: yamlfile.load(
        Grid, write(tmp_path / "a.yaml", *lines, **options)
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_names_stay_as_written(load, encoding):
    names = ("NO", "ON", "1", "01", "1.10", "Île-de-France", "2019-01-01")
    lines = (f"  {name}: {{cost: 1e-3, neighbours: [{', '.join(names)}]}}" for name in names)
    grid = load("buses:", *lines, encoding=encoding)
    assert grid.buses == dict.fromkeys(names, Bus(cost=0.001, neighbours=names))


def test_another_code_page_is_warned_of(load):
    with pytest.warns(BuqWarning, match="Save it as UTF-8"):
        load("buses: {Київ: }", encoding="cp1251")


def test_tabs_anchors_and_merges(load):
    grid = load("buses:", "\ta: &a {cost: 2, neighbours: [b]}", "\tb: {<<: *a, cost: 010}")
    assert grid.buses["b"] == Bus(cost=10, neighbours=("b",))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a: {cost: 2}", r"the key 'buses.a' is repeated \(first on line 2\)"),
        ("b: {cots: 2}", "Did you mean 'cost'"),
        ("b: {cost: 1,5}", "decimal point"),
        ("b: {cost:2}", "space after the colon"),
        ("b: {cost: 2 GW}", "no unit"),
        ("b: {demand: }", "buses.b.demand has no value. Give it one, or remove the key"),
        ("b: {demand: ''}", "has no value"),
        ("b: {cost: }", "got nothing"),
        ("b: {neighbours: [a, '']}", "has no value"),
        ("b: {cost: true}", "must be a number"),
        ("b: {cost: .nan}", "finite"),
        ("b: !!python/name:os.getcwd", "tag"),
        ("b: &b {neighbours: *b}", "no finished anchor"),
        ("b: {cost: 2]", "not valid YAML"),
        (f"b: {'[' * 5000}", "limit of 32 levels"),
    ],
    ids=lambda text: text[:25],
)
def test_a_fault_names_its_line_and_cure(load, line, message):
    with pytest.raises(BadInput, match=f"a.yaml, line 3: .*{message}"):
        load("buses:", "  a: {cost: 1}", f"  {line}")


def test_aliases_count_as_all_that_they_stand_for(load):
    lines = (f"k{n + 1}: &k{n + 1} [{f'*k{n}, ' * 9}]" for n in range(12))
    with pytest.raises(BadInput, match="limit of 500,000 values"):
        load("k0: &k0 x", *lines)


def test_the_size_of_a_file(load):
    with pytest.raises(BadInput, match="limit of 2 MB"):
        load("#" * 2_000_001)
