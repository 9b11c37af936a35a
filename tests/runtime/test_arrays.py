import numpy as np

from capmin_compiler.runtime.cpu.arrays import aligned


def test_a_large_array_is_reused_only_after_its_last_view_is_gone():
    shape = 1237, 1024
    first = aligned(shape, np.float32)
    address = first.ctypes.data
    view = first.reshape(-1).view(np.uint8)[5:]
    del first
    second = aligned(shape, np.float32)
    assert address % 64 == 0
    assert not np.shares_memory(second, view)
    del view
    assert aligned(shape, np.float32).ctypes.data == address
