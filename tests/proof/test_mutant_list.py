"""The mutants take too long for the suite, but a change to the trusted code must not leave one behind."""

import runpy


def test_every_mutant_names_one_place_in_the_code_and_a_test_that_exists(pytestconfig):
    root = pytestconfig.rootpath
    benchmark = runpy.run_path(str(root / "benchmarks" / "mutants.py"))
    mutants = list(benchmark["mutants"]())
    paths = [path for folder in benchmark["TESTS"] for path in (root / folder).rglob("test_*.py")]
    tests = "".join(path.name + path.read_text(encoding="utf-8") for path in paths)
    assert mutants
    assert [mutant for mutant in mutants if mutant.source.count(mutant.code) != 1] == []
    assert [mutant for mutant in mutants if mutant.test.split()[0] not in tests] == []
