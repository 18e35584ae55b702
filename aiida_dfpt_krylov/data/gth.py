"""A GTH pseudopotential as a node."""

from typing import Any

from aiida import orm

from aiida_dfpt_krylov.engine.pseudos.gth_table import load_gth


class GthData(orm.Data):
    """An entry of CP2K's table: `GthData("Si", "GTH-PBE-q4")`.

    The engine looks the entry up by name. The node also keeps its numbers, in Hartree and bohr, as a record of what the
    name meant.
    """

    def __init__(self, element: str, name: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        entry = load_gth(element, name)
        self.label = self.label or f"{element} {entry.name}"
        self.base.attributes.set_many(
            {
                "format_version": 1,
                "element": element,
                "name": entry.name,
                "electrons": list(entry.electrons),
                "local_radius": entry.local_radius,
                "local_coefficients": list(entry.local_coefficients),
                "channels": [
                    {"angular_momentum": c.angular_momentum, "radius": c.radius, "coupling": c.coupling.tolist()}
                    for c in entry.channels
                ],
            }
        )

    @property
    def element(self) -> str:
        return self.base.attributes.get("element")

    @property
    def name(self) -> str:
        """The full CP2K name, whichever alias the node was made with."""
        return self.base.attributes.get("name")
