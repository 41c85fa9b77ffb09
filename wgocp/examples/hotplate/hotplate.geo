// The source of hotplate.msh: gmsh -3 hotplate.geo. Lengths are in metres.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.2, 0.12, 0.024};

// Five cartridges, 0.1 m long. Each is an octagonal prism, so that the mesh has its exact volume.
r = 0.005;
For i In {0:4}
  p = newp;
  For k In {0:7}
    angle = (k + 0.5) * Pi / 4;
    Point(p + k) = {0.02 + 0.04 * i + r * Cos(angle), 0.01, 0.009 + r * Sin(angle)};
  EndFor
  c = newc;
  For k In {0:7}
    Line(c + k) = {p + k, p + (k + 1) % 8};
  EndFor
  loop = newcl;
  Curve Loop(loop) = {c : c + 7};
  s = news;
  Plane Surface(s) = {loop};
  prism[] = Extrude {0, 0.1, 0} { Surface{s}; };
  cartridges[i] = prism[1];
EndFor
BooleanDifference(100) = { Volume{1}; Delete; }{ Volume{cartridges[]}; };
BooleanFragments{ Volume{100, cartridges[]}; Delete; }{}

Physical Volume("steel", 1) = {100};
For i In {0:4}
  Physical Volume(Sprintf("cartridge %g", i + 1), i + 2) = {cartridges[i]};
EndFor
Physical Surface("top", 7) = Surface In BoundingBox{-1, -1, 0.0239, 1, 1, 1};
Physical Surface("bottom", 8) = Surface In BoundingBox{-1, -1, -1, 1, 1, 0.0001};

Mesh.MeshSizeMax = 0.009;
Mesh.MeshSizeFromPoints = 0;
Mesh.MeshSizeExtendFromBoundary = 0;
