"""What the kernels share: how they are compiled, sums, and a product of small matrices.

The product takes matrices that are padded with zeros to a multiple of 4 rows and 8 columns.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

Array = Any
LANES = 8
_ROWS = 4


def compile_kernel(signature: str, **options: Any) -> Any:
    """Compile now, for both precisions. `R` in the signature is the real type, `I` an integer."""
    signatures = [f"void({signature})".replace("R", real).replace("I", "i8") for real in ("f8", "f4")]
    return njit(signatures, cache=True, nogil=True, error_model="numpy", **options)


make_intrinsic: Any = intrinsic
compile_helper = njit(error_model="numpy")
compile_fast_helper = njit(error_model="numpy", fastmath={"contract", "reassoc"})


@compile_fast_helper
def sum_all(a: Array) -> Any:
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i]
    return total


@compile_fast_helper
def dot(a: Array, b: Array) -> Any:
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@make_intrinsic
def _multiply_block(typing: Any, out: Any, a: Any, b: Any, row: Any, column: Any, vectors: Any) -> Any:
    """A 4 × (8 × `vectors`) block of `out = aᵀ b`, summed in vector registers.

    LLVM does not find this form by itself, and a BLAS call costs more than such a small product.
    """
    if not isinstance(vectors, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        C, A, B = (
            context.make_array(t)(context, builder, v)
            for t, v in zip(signature.args[:3], arguments[:3], strict=True)
        )
        vector = ir.VectorType(context.get_value_type(out.dtype), LANES)
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        cells = [(i, j * LANES) for i in range(_ROWS) for j in range(vectors.literal_value)]
        sums = {cell: cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for cell in cells}

        def plus(value: Any, offset: int) -> Any:
            return builder.add(value, value.type(offset))

        def address(array: Any, i: Any, j: Any, kind: Any) -> Any:
            index = builder.add(builder.mul(i, builder.extract_value(array.shape, 1)), j)
            return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())

        with cgutils.for_range(builder, builder.extract_value(A.shape, 0)) as loop:
            for i, j in cells:
                scalar = builder.load(address(A, loop.index, plus(arguments[3], i), vector.element))
                left = builder.insert_element(ir.Constant(vector, None), scalar, ir.IntType(32)(0))
                right = builder.load(address(B, loop.index, plus(arguments[4], j), vector), align=4)
                product = builder.fmul(
                    builder.shuffle_vector(left, left, everywhere), right, flags=["contract"]
                )
                builder.store(builder.fadd(builder.load(sums[i, j]), product, flags=["contract"]), sums[i, j])
        for i, j in cells:
            place = address(C, plus(arguments[3], i), plus(arguments[4], j), vector)
            builder.store(builder.load(sums[i, j]), place, align=4)

    return types.void(out, a, b, types.int64, types.int64, vectors), generate


@compile_helper
def multiply(out: Array, a: Array, b: Array) -> None:
    """`out = aᵀ b`, as many rows of it as `out` has."""
    width = out.shape[1]
    for row in range(0, len(out), _ROWS):
        for column in range(0, width - LANES, 2 * LANES):
            _multiply_block(out, a, b, row, column, 2)
        if width % (2 * LANES):
            _multiply_block(out, a, b, row, width - LANES, 1)


@compile_helper
def allocate_padded(rows: int, columns: int, like: Array) -> Array:
    """A padded matrix that starts on a cache line."""
    rows, columns = -(-rows // _ROWS) * _ROWS, -(-columns // LANES) * LANES
    flat = np.zeros(rows * columns + 16, like.dtype)
    skip = -np.int64(flat.ctypes.data) % 64 // flat.itemsize
    return flat[skip : skip + rows * columns].reshape(rows, columns)
