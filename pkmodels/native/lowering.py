"""Turns expressions into LLVM functions, called kernels, that work on a block of lanes.

A lane holds one solve in progress, so that vector instructions can work on several at once. The block is a table of
doubles with a row per symbol and a column per lane. A kernel is given the address of one lane's column. It reads some
rows and then writes some, either for that lane or for a vector of lanes that starts there. Symbols of the kind
ELSEWHERE are rows of another such table, whose address is the kernel's second argument.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from llvmlite import ir

from pkmodels.expressions import FUNCTIONS, Expr, walk
from pkmodels.native.vector_math import Arithmetic, Value

ELSEWHERE = "elsewhere"
_RELATIONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_INSTRUCTIONS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor"}
_OWN = ("add", "sub", "mul", "div", "exp", "log", "pow", "rough_pow", "coarse")


@dataclass(frozen=True)
class Kernel:
    """A function to be compiled: assignments to symbols, all of which happen at once.

    Without `flags` it runs on one lane. With `flags` it runs on a vector of lanes, and returns a bit mask of the lanes
    in which that expression is true.
    """

    name: str
    assignments: Mapping[Expr, Expr]
    flags: Expr | None = None

    @property
    def expressions(self) -> list[Expr]:
        return [*self.assignments.values(), *([] if self.flags is None else [self.flags])]


def lower(kernels: Sequence[Kernel], rows: Mapping[Expr, int], lanes: int, width: int) -> str:
    """The LLVM text of `int64 name(double *block, int64 other)` for each kernel. Vectors are `width` lanes wide."""
    module = ir.Module("kernels")
    for kernel in kernels:
        _add_function(module, kernel, rows, lanes, width)
    # Stores are made volatile, or LLVM may turn "keep the old value" into a masked store, which is slow on some
    # processors.
    return str(module).replace("  store ", "  store volatile ")


def _add_function(module: ir.Module, kernel: Kernel, rows: Mapping[Expr, int], lanes: int, width: int) -> None:
    int64 = ir.IntType(64)
    function = ir.Function(module, ir.FunctionType(int64, [ir.DoubleType().as_pointer(), int64]), kernel.name)
    function.attributes.add("nounwind")
    builder = ir.IRBuilder(function.append_basic_block())
    math = Arithmetic(builder, 1 if kernel.flags is None else width)

    def row(symbol: Expr) -> Value:
        if symbol.op == ELSEWHERE:
            table, number = builder.inttoptr(function.args[1], function.args[0].type), symbol.index
        else:
            table, number = function.args[0], rows[symbol]
        return builder.bitcast(builder.gep(table, [int64(number * lanes)]), math.real.as_pointer())

    values: dict[Expr, Value] = {}
    for node in walk(kernel.expressions):
        if node.is_symbol:
            values[node] = builder.load(row(node), align=8)
        else:
            values[node] = _operation(math, node, [values[arg] for arg in node.args])
    for symbol, value in kernel.assignments.items():
        builder.store(values[value], row(symbol), align=8)
    if kernel.flags is None:
        builder.ret(int64(0))
    else:
        bits = builder.bitcast(math.compare("!=", values[kernel.flags], 0), ir.IntType(width))
        builder.ret(builder.zext(bits, int64))


def _operation(math: Arithmetic, node: Expr, args: list[Value]) -> Value:
    op = node.op
    if op == "constant":
        return math.constant(node.value)
    if op == "neg":
        return math.builder.fneg(args[0])
    if op == "pow" and node.args[1].op == "constant" and node.args[1].value in range(-8, 9):
        return math.whole_power(args[0], node.args[1].index)
    if op in _OWN:
        return getattr(math, op)(*args)
    if op in _INSTRUCTIONS:
        return math.intrinsic(_INSTRUCTIONS[op], args[0])
    if op in FUNCTIONS:
        return math.library(op, args[0])
    if op == "where":
        return math.select(math.compare("!=", args[0], 0), args[1], args[2])
    if op in _RELATIONS:
        return math.select(math.compare(_RELATIONS[op], *args), 1, 0)
    logic = {"and": math.builder.and_, "or": math.builder.or_, "not": math.builder.not_}[op]
    return math.select(logic(*(math.compare("!=", arg, 0) for arg in args)), 1, 0)
