// The source of bracket.msh: gmsh -2 bracket.geo
h = 0.125;
Point(1) = {0, 0, 0, h};
Point(2) = {1.25, 0, 0, h};
Point(3) = {2, 0, 0, h};
Point(4) = {2, 1, 0, h};
Point(5) = {1.25, 1, 0, h};
Point(6) = {1, 1, 0, h};
Point(7) = {1, 2, 0, h};
Point(8) = {0, 2, 0, h};
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Line(9) = {2, 5};
Curve Loop(1) = {1, 9, 5, 6, 7, 8};
Curve Loop(2) = {2, 3, 4, -9};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Physical Surface("steel", 1) = {1};
Physical Surface("brass", 2) = {2};
Physical Curve("mount", 3) = {3};
