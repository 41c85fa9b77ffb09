"""Reading meshes and their groups from Gmsh and XDMF files."""
