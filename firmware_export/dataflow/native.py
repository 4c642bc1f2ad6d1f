"""A kernel as machine code, through the LLVM that Numba brings. Every value is a 64-bit integer.

Numba would take most of a minute over these thousands of operations. LLVM alone takes about a second.
"""

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numpy.typing import ArrayLike

from .kernel import Kernel, fetched
from .nodes import Node, Op

_INTEGER: Any = ir.IntType(64)
_PLAIN = {Op.ADD: "add", Op.SUBTRACT: "sub", Op.MULTIPLY: "mul", Op.AND: "and_", Op.OR: "or_"}
_COMPARISONS = {Op.LESS: "<", Op.EQUAL: "=="}


class Program:
    """It runs the steps of one channel, so it has one record of each kind, and ignores their addresses."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self._records = kernel, kernel.records()
        self._rows = {
            name: np.dtype([(key, np.int64) for key in ("step", *port.values)])
            for name, port in kernel.ports.items()
        }
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_default_triple().create_target_machine(
            cpu=binding.get_host_cpu_name(),
            features=binding.get_host_cpu_features().flatten(),
            opt=1,
            jit=True,
        )
        self._engine = binding.create_mcjit_compiler(
            binding.parse_assembly(str(_Writer(kernel).module)), machine
        )
        self._engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p)
        self._function = signature(self._engine.get_function_address("run"))

    def new_state(self) -> np.ndarray:
        """(states, rows), in the order of the kernel's states."""
        return np.zeros((len(self.kernel.states), self.kernel.rows), np.int64)

    def run(
        self,
        shape: tuple[int, ...],
        inputs: Mapping[str, ArrayLike],
        records: Mapping[str, np.ndarray],
        state: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """One step for each element of `shape`, to which the inputs broadcast. `state` is updated.

        Returns each port's rows, with the `step` that gave them.
        """
        given = np.empty((len(self.kernel.inputs), *shape), np.int64)
        for row, name in zip(given, self.kernel.inputs, strict=True):
            row[...] = inputs[name]
        state, steps = self.new_state() if state is None else state, given[0].size
        held = [np.ascontiguousarray(records[record.name], np.int64) for record in self._records]
        assert [each.shape for each in held] == [(len(each.formats), each.rows) for each in self._records]
        assert state.shape == (len(self.kernel.states), self.kernel.rows) and state.dtype == np.int64
        rows, counts = (
            [np.empty(steps, kind) for kind in self._rows.values()],
            np.zeros(len(self._rows), np.int64),
        )
        if steps:
            addresses = np.array(
                [each.ctypes.data for each in (given, state, counts, *rows, *held)], np.uint64
            )
            self._function(steps, addresses.ctypes.data)
        return {name: each[:count].copy() for name, each, count in zip(self._rows, rows, counts, strict=True)}


class _Writer:
    """void run(steps, {inputs, state, counts, each port's rows…, each record…})"""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self._vector, self.module = kernel, ir.VectorType(_INTEGER, kernel.rows), ir.Module()
        arguments = [_INTEGER, _INTEGER.as_pointer().as_pointer()]
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), arguments), "run")
        start, loop, end = (function.append_basic_block() for _ in range(3))
        b: Any = ir.IRBuilder(start)
        self._b, self._steps, records = b, function.args[0], kernel.records()
        self._inputs, self._state, counts, *rest = (
            b.load(b.gep(function.args[1], [_INTEGER(k)]))
            for k in range(3 + len(kernel.ports) + len(records))
        )
        self._records = dict(zip(records, rest[len(kernel.ports) :], strict=True))
        b.branch(loop)

        b.position_at_end(loop)
        self._step, self._values = b.phi(_INTEGER), dict[Node, Any]()
        for node in kernel.nodes():
            self._values[node] = self._compute(node)
        for place, state in enumerate(kernel.states.values()):
            if state.node in self._values:
                value = self._operand(kernel.following[state.node], state.node.by_row)
                b.store(value, self._at(self._state, place * kernel.rows, state.node.by_row), align=8)
        for number, (port, rows) in enumerate(zip(kernel.ports.values(), rest, strict=False)):
            when, *values = (self._values[node] for node in port.nodes)
            with b.if_then(b.icmp_signed("!=", when, _INTEGER(0))):
                count = b.load(self._at(counts, number))
                row = b.gep(rows, [b.mul(count, _INTEGER(1 + len(values)))])
                for place, value in enumerate([self._step, *values]):
                    b.store(value, self._at(row, place))
                b.store(b.add(count, _INTEGER(1)), self._at(counts, number))
        following = b.add(self._step, _INTEGER(1))
        self._step.add_incoming(_INTEGER(0), start)
        self._step.add_incoming(following, b.block)
        b.cbranch(b.icmp_signed("<", following, self._steps), loop, end)
        b.position_at_end(end)
        b.ret_void()

    def _at(self, array: Any, place: int, by_row: bool = False) -> Any:
        pointer = self._b.gep(array, [_INTEGER(place)])
        return self._b.bitcast(pointer, self._vector.as_pointer()) if by_row else pointer

    def _constant(self, value: int, by_row: bool) -> Any:
        return self._vector([value] * self._kernel.rows) if by_row else _INTEGER(value)

    def _operand(self, node: Node, by_row: bool) -> Any:
        if node.by_row or not by_row:
            return self._values[node]
        first = self._b.insert_element(self._vector(ir.Undefined), self._values[node], _INTEGER(0))
        return self._b.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), self._kernel.rows)(None))

    def _elements(self, node: Node) -> list[Any]:
        value = self._operand(node, True)
        return [self._b.extract_element(value, _INTEGER(row)) for row in range(self._kernel.rows)]

    def _compute(self, node: Node) -> Any:
        b, kernel, by_row = self._b, self._kernel, node.by_row
        detail: Any = node.detail
        match node.op:
            case Op.CONSTANT:
                return _INTEGER(node.low)
            case Op.ROW:
                return self._vector(list(range(kernel.rows)))
            case Op.INPUT:
                place = b.add(b.mul(self._steps, _INTEGER(list(kernel.inputs).index(detail))), self._step)
                return self._wrapped(b.load(b.gep(self._inputs, [place])), node)
            case Op.STATE:
                place = list(kernel.states).index(detail) * kernel.rows
                return b.load(self._at(self._state, place, by_row), align=8)
            case Op.FETCH:
                return self._fetch(node)
            case Op.OF_ROW:
                return b.extract_element(self._operand(node.args[0], True), _INTEGER(detail))
            case Op.TOTAL:
                total, *others = self._elements(node.args[0])
                for value in others:
                    total = b.add(total, value)
                return total
        args = [self._operand(arg, by_row) for arg in node.args]
        match node.op:
            case Op.SHIFT:
                return (b.shl if detail > 0 else b.ashr)(
                    args[0], self._constant(min(abs(detail), 63), by_row)
                )
            case Op.WRAP:
                return self._wrapped(args[0], node)
            case Op.SELECT:
                return b.select(b.icmp_signed("!=", args[0], self._constant(0, by_row)), *args[1:])
            case Op.LESS | Op.EQUAL:
                return b.zext(b.icmp_signed(_COMPARISONS[node.op], *args), args[0].type)
        return getattr(b, _PLAIN[node.op])(*args)

    def _wrapped(self, value: Any, node: Node) -> Any:
        b, spare = self._b, self._constant(64 - node.bits, node.by_row)
        return (b.ashr if node.low < 0 else b.lshr)(b.shl(value, spare), spare)

    def _fetch(self, node: Node) -> Any:
        b, (record, place), [address] = self._b, fetched(node), node.args
        if record.of != "table":
            return b.load(self._at(self._records[record], place * record.rows, node.by_row), align=8)
        column = self._at(self._records[record], place * record.rows)
        if not node.by_row:
            return b.load(b.gep(column, [self._values[address]]))
        values = self._vector(ir.Undefined)
        for row, index in enumerate(self._elements(address)):
            values = b.insert_element(values, b.load(b.gep(column, [index])), _INTEGER(row))
        return values
