"""Reads the calls of LAPACK off a lowered program."""

from jaxlib.mlir import ir


def largest_ranks(lowered):
    """For each routine that it calls, the most axes that an operand has. A batch would make 3."""
    ranks = {}

    def visit(operation):
        if operation.name == "stablehlo.custom_call":
            name = operation.attributes["call_target_name"].value
            most = max((operand.type.rank for operand in operation.operands), default=0)
            ranks[name] = max(ranks.get(name, 0), most)
        return ir.WalkResult.ADVANCE

    lowered.compiler_ir().operation.walk(visit)
    return {name: rank for name, rank in ranks.items() if name.startswith("lapack")}
