"""This module writes the custom ops as ONNX functions, so any runtime can run a lowered model.

A deterministic readout gives the same bits as the reference arithmetic in ops/submac.py. A random
readout follows its P_map (the probability of each reading at each level), but uses the runtime's
own random generator. The function bodies use only ops that are stable from opset 13 on.
"""

from onnx import FunctionProto, parser

from capmin_compiler.ops.nodes import ATTRIBUTES, DOMAIN
from capmin_compiler.ops.readout import ONE

MIN_OPSET = 13

_CONSTANTS = """
    first = Constant<value_ints = [0]>()
    second = Constant<value_ints = [1]>()
    third = Constant<value_ints = [2]>()
    last = Constant<value_ints = [-1]>()
    end = Constant<value_ints = [9223372036854775807]>()
    length_scalar = Constant<value_int : int = @reduction_length>()
    length = Reshape(length_scalar, second)
    channels = Shape(scale)
    x_shape = Shape(x)
    x_signs = Sign(x)
"""

# Both ops share this part. It reads `groups` and `patches` [image, group, cell, position], and
# computes `flat` [image, channel, position].
_SUB_MACS = f"""
    one = Constant<value_float = 1.0>()
    two = Constant<value_float = 2.0>()
    unit = Constant<value_float = {ONE:.1f}>()
    size_scalar = Constant<value_int : int = @array_size>()
    size = Reshape(size_scalar, second)
    a = Cast<to = 1>(size_scalar)
    minus_length = Neg(length)
    idle = Mod(minus_length, size)
    full_length = Add(length, idle)
    tiles = Div(full_length, size)

    powers = Constant<value_floats = [1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0]>()
    {{signs}}
    {{zeros}}
    doubled = Mul(signs_bits, two)
    bipolar = Sub(doubled, one)
    active = Sub(one, zeros_bits)
    all_weights = Mul(bipolar, active)
    start = Constant<value_int = 0>()
    step = Constant<value_int = 1>()
    natural = Range(start, length_scalar, step)
    given = Cast<to = 7>(order)
    given_or_natural = Concat<axis = 0>(given, natural)
    sequence = Slice(given_or_natural, first, length)
    weights = Gather<axis = 1>(all_weights, sequence)
    weight_pads = Concat<axis = 0>(first, first, first, idle)
    padded_weights = Pad(weights, weight_pads)
    weight_shape = Concat<axis = 0>(groups, last, tiles, size)
    tiled_weights = Reshape(padded_weights, weight_shape)
    w = Transpose<perm = [0, 2, 1, 3]>(tiled_weights)

    patch_pads = Concat<axis = 0>(first, first, first, first, first, first, idle, first)
    ordered_patches = Gather<axis = 2>(patches, sequence)
    padded_patches = Pad(ordered_patches, patch_pads)
    cell_shape = Concat<axis = 0>(first, first, tiles, size, last)
    cells = Reshape(padded_patches, cell_shape)
    {{count}}

    shifted = Add(s, a)
    half = Div(shifted, two)
    level = Floor(half)
    level_index = Cast<to = 7>(level)
    even = Mul(level, two)
    odd = Sub(shifted, even)
    keep_scalar = Constant<value_int : int = @parity>()
    keep = Cast<to = 1>(keep_scalar)
    parity = Mul(odd, keep)

    {{table}}
    values = Constant<value_floats : floats = @values>()
    {{read}}
    value = Gather(values, reading)
    doubled_value = Mul(value, two)
    centred = Sub(doubled_value, a)
    {{result}}
    fixed = Mul(result, unit)
    exact = Cast<to = 6>(fixed)
    sums = ReduceSum<keepdims = 0>(exact, third)
    float_sums = Cast<to = 1>(sums)
    flat_shape = Concat<axis = 0>(first, channels, last)
    flat_sums = Reshape(float_sums, flat_shape)
    fixed_scale = Div(scale, unit)
    scale_column = Unsqueeze(fixed_scale, last)
    bias_column = Unsqueeze(bias, last)
    scaled = Mul(flat_sums, scale_column)
    flat = Add(scaled, bias_column)
"""

_PLAIN = {"count": "s = MatMul(w, cells)", "result": "result = Add(centred, parity)"}
_ALTERNATING = {
    "count": """
        tile_count = Squeeze(tiles)
        tile_numbers = Range(start, tile_count, step)
        tile_floats = Cast<to = 1>(tile_numbers)
        odd_tiles = Mod<fmod = 1>(tile_floats, two)
        alternate_scalar = Constant<value_int : int = @alternate>()
        alternating = Cast<to = 1>(alternate_scalar)
        negated = Mul(odd_tiles, alternating)
        twice_negated = Mul(negated, two)
        tile_signs = Sub(one, twice_negated)
        sign_shape = Concat<axis = 0>(last, second, second)
        sign_column = Reshape(tile_signs, sign_shape)
        products = MatMul(w, cells)
        s = Mul(products, sign_column)
    """,
    "result": """
        as_read = Add(centred, parity)
        result = Mul(as_read, sign_column)
    """,
}

# A checkpoint of `retrain` names its model by a digest, so the nodes of released bodies must not
# change, not even in their order.
_BY_LEVEL = "p_map = Constant<value : tensor = @p_map>()"

# The rows of odd sums stand below those of even ones.
_BY_SUM = """
    even_p_map = Constant<value : tensor = @p_map>()
    odd_p_map = Constant<value : tensor = @odd_p_map>()
    p_map = Concat<axis = 0>(even_p_map, odd_p_map)
    levels = Add(a, one)
    first_row = Mul(odd, levels)
    row = Add(first_row, level)
    row_index = Cast<to = 7>(row)
"""

_LOOK_UP = """
    likeliest = ArgMax<axis = 1, keepdims = 0>(p_map)
    reading = Gather(likeliest, {row})
"""

_DRAW = """
    below = CumSum<exclusive = 1>(p_map, step)
    edges = Gather(below, {row})
    uniform = RandomUniformLike(s)
    draws = Unsqueeze(uniform, last)
    passed = LessOrEqual(edges, draws)
    passed_count = Cast<to = 7>(passed)
    count = ReduceSum<keepdims = 0>(passed_count, last)
    reading = Sub(count, second)
"""

# `zeros` may be a single 0 byte, which stands for no zeros at all.
_UNPACK = """
    {0}_shape = Shape(signs)
    {0}_full = Expand({0}, {0}_shape)
    {0}_float = Cast<to = 1>({0}_full)
    {0}_column = Unsqueeze({0}_float, last)
    {0}_ratio = Div({0}_column, powers)
    {0}_shifted = Floor({0}_ratio)
    {0}_cube = Mod<fmod = 1>({0}_shifted, two)
    {0}_bits = Flatten({0}_cube)
"""

_GEMM = """
    groups = Identity(second)
    patch_shape = Concat<axis = 0>(last, second, length, second)
    patches = Reshape(x_signs, patch_shape)
    {sub_macs}
    leading = Slice(x_shape, first, last)
    y_shape = Concat<axis = 0>(leading, channels)
    y = Reshape(flat, y_shape)
"""

# A convolution of each input channel with one-hot kernels lays out the (channel, kh, kw) patches.
_CONV = """
    group_scalar = Constant<value_int : int = @group>()
    groups = Reshape(group_scalar, second)
    images = Slice(x_shape, first, second)
    spatial = Slice(x_shape, third, end)
    plane_shape = Concat<axis = 0>(last, second, spatial)
    planes = Reshape(x_signs, plane_shape)
    kernel = Constant<value_ints : ints = @kernel_shape>()
    taps = ReduceProd(kernel)
    eye_shape = Concat<axis = 0>(taps, taps)
    blank = ConstantOfShape(eye_shape)
    eye = EyeLike(blank)
    one_hot_shape = Concat<axis = 0>(taps, second, kernel)
    one_hot = Reshape(eye, one_hot_shape)
    gathered = Conv<
        auto_pad : string = @auto_pad, dilations : ints = @dilations,
        pads : ints = @pads, strides : ints = @strides
    >(planes, one_hot)
    patch_shape = Concat<axis = 0>(images, groups, length, last)
    patches = Reshape(gathered, patch_shape)
    {sub_macs}
    gathered_shape = Shape(gathered)
    output = Slice(gathered_shape, third, end)
    y_shape = Concat<axis = 0>(images, channels, output)
    y = Reshape(flat, y_shape)
"""


def function_body(
    op_type: str, opset: int, random: bool, alternate: bool, by_sum: bool = False
) -> FunctionProto:
    """Return the ONNX function that implements `op_type` with standard ops.

    Args:
        op_type: "SubMacGemm" or "SubMacConv".
        opset: The version of the standard opset that the function imports.
        random: Whether to sample each reading from P_map, rather than take the most probable one.
        alternate: Whether the function takes the attribute `alternate`, which negates odd tiles.
        by_sum: Whether it takes the attribute `odd_p_map`.
    """
    unpack = {name: _UNPACK.format(name) for name in ("signs", "zeros")}
    sub_macs = _SUB_MACS.format(
        table=_BY_SUM if by_sum else _BY_LEVEL,
        read=(_DRAW if random else _LOOK_UP).format(row="row_index" if by_sum else "level_index"),
        **unpack,
        **(_ALTERNATING if alternate else _PLAIN),
    )
    body = {"SubMacGemm": _GEMM, "SubMacConv": _CONV}[op_type].format(sub_macs=sub_macs)
    attributes = [*ATTRIBUTES[op_type], *["alternate"] * alternate, *["odd_p_map"] * by_sum]
    return parser.parse_function(f"""
        <domain: "{DOMAIN}", opset_import: ["" : {opset}]>
        {op_type} <{", ".join(attributes)}> (x, signs, zeros, order, scale, bias) => (y)
        {{ {_CONSTANTS} {body} }}
    """)
