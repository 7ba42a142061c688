"""Jacobians and Hessians of expressions, in a form that is quick to evaluate.

CasADi differentiates a call of a table by further calls, one for each direction, and each of those
searches the knots again. So a table is first written out as its polynomial, with symbols for the
coefficients. Those are piecewise constant, and are looked up once, after differentiating.
"""

from collections.abc import Callable

import casadi as ca

from . import graph, table

# Beyond this many rows, of this many nodes each on average, a Jacobian is quicker row by row.
ROWWISE_JACOBIAN_THRESHOLD = 60


def jacobian(expressions: ca.SX, symbols: ca.SX) -> ca.SX:
    """Return the Jacobian (expressions, symbols) of a column, as `ca.jacobian` does."""
    return _differentiate(_jacobian, expressions, symbols)


def hessian(expression: ca.SX, symbols: ca.SX) -> ca.SX:
    """Return the Hessian (symbols, symbols) of a scalar."""
    return _differentiate(lambda scalar, x: ca.hessian(scalar, x)[0], expression, symbols)


def along(expressions: ca.SX, symbols: ca.SX, direction: ca.SX) -> ca.SX:
    """Return the derivative of a column along a `direction` of the symbols."""
    return _differentiate(lambda column, x: ca.jtimes(column, x, direction), expressions, symbols)


def _differentiate(
    derivative: Callable[[ca.SX, ca.SX], ca.SX], expression: ca.SX, symbols: ca.SX
) -> ca.SX:
    """Return `derivative(expression, symbols)`, taken with the tables written out."""
    expression = ca.SX(expression)  # It may be a constant.
    if not graph.has_table(expression):
        return derivative(expression, symbols)
    constants: list[ca.SX] = []
    look_ups: list[ca.SX] = []

    def write_out(node: ca.SX, arguments: list[ca.SX]) -> ca.SX | None:
        if (function := graph.called_table(node)) is None:
            return None
        piece = table.find_piece(function, graph.operands_of(node))
        constants.append(ca.SX.sym("piece", piece.numel()))
        look_ups.append(piece)
        return table.evaluate_piece(constants[-1], arguments)

    written_out = graph.rebuild(ca.cse(expression), write_out)
    result = derivative(written_out, symbols)
    return ca.substitute(result, ca.vertcat(*constants), ca.vertcat(*look_ups))


def _jacobian(expressions: ca.SX, symbols: ca.SX) -> ca.SX:
    """Return the Jacobian, row by row where the rows are many and long but share few nodes.

    Those of A q are such. CasADi would sweep the graph of all of them once for each row.
    """
    if expressions.numel() > ROWWISE_JACOBIAN_THRESHOLD:
        rows = ca.vertsplit(expressions)
        # A node is counted once for each row that has it.
        nodes_over_rows = sum(map(ca.n_nodes, rows))
        rows_are_long = nodes_over_rows > ROWWISE_JACOBIAN_THRESHOLD * len(rows)
        if rows_are_long and nodes_over_rows < 2 * ca.n_nodes(expressions):
            return ca.vertcat(*(ca.gradient(row, symbols).T for row in rows))
    return ca.jacobian(expressions, symbols)
