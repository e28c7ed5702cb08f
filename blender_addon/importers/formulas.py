"""Node trees that are written as formulas."""

from typing import Any

from .materials import NodeGraph

_NODES_A_COLUMN = 6


class Formulas(NodeGraph):
    """For trees that are mostly arithmetic. Nodes stand in the order in which they are made."""

    def node(self, kind: str, inputs: dict[Any, Any] | None = None, **settings: Any) -> Any:
        """Its outputs."""
        return self.add(kind, *divmod(len(self.tree.nodes), _NODES_A_COLUMN), inputs, **settings).outputs

    def scalar(self, operation: str, *operands: Any) -> Any:
        return self.node("ShaderNodeMath", dict(enumerate(operands)), operation=operation)[0]

    def vector(self, operation: str, *operands: Any) -> Any:
        """A number stands for a vector of three of it."""
        inputs = {at: (each,) * 3 if isinstance(each, float) else each for at, each in enumerate(operands)}
        outputs = self.node("ShaderNodeVectorMath", inputs, operation=operation)
        return outputs["Value" if operation in ("DOT_PRODUCT", "LENGTH") else 0]

    def components(self, vector: Any) -> list[Any]:
        return list(self.node("ShaderNodeSeparateXYZ", {0: vector}))

    def extreme(self, operation: str, vector: Any) -> Any:
        """The MINIMUM or MAXIMUM of its components."""
        x, y, z = self.components(vector)
        return self.scalar(operation, self.scalar(operation, x, y), z)

    def attribute(self, name: str) -> Any:
        """A vector, in a material."""
        return self.node("ShaderNodeAttribute", attribute_name=name)["Vector"]
