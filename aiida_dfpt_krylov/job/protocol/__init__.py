"""The rules by which a protocol chooses meshes and tolerances. They know no task."""
