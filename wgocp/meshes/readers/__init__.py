"""Reading meshes and their groups from the files of other programs."""
