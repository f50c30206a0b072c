import llvmlite.binding as llvm
import numpy as np
import pytensor.tensor as pt
import pytest

from miate.imputation.backend import code_cache, jit
from miate.imputation.backend.function import Function


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Runs a kernel as a new process would, and says how often LLVM had to compile."""
    monkeypatch.setattr(code_cache, "_folder", lambda: tmp_path / "code")
    emit, calls = llvm.TargetMachine.emit_object, []
    monkeypatch.setattr(llvm.TargetMachine, "emit_object", lambda *a: calls.append(1) or emit(*a))

    def run():
        calls.clear()
        monkeypatch.setattr(jit, "_ADDRESSES", {})
        x, values = pt.dvector(), np.linspace(-2, 2, 101)
        (found,) = Function([x], [pt.exp(x) * 3 + x], fuse=True)(values)
        np.testing.assert_allclose(found, np.exp(values) * 3 + values, rtol=1e-12)
        return len(calls)

    return run


def test_a_second_process_compiles_nothing(compilations):
    assert [compilations(), compilations()] == [1, 0]


def test_another_processor_does_not_get_this_ones_code(compilations, monkeypatch):
    compilations()
    platform = jit._host()[0]
    monkeypatch.setattr(jit, "_host", lambda: (platform, "generic", ""))
    assert compilations() == 1


@pytest.mark.parametrize("kept", [0, 10, -1])
def test_a_damaged_file_is_replaced(compilations, tmp_path, kept):
    compilations()
    (file,) = (tmp_path / "code").iterdir()
    file.write_bytes(file.read_bytes()[:kept])
    assert [compilations(), compilations()] == [1, 0]


def test_a_folder_that_cannot_be_made_is_no_error(compilations, tmp_path):
    (tmp_path / "code").touch()
    assert [compilations(), compilations()] == [1, 1]
