// A chip under a heat sink with four fins. Mesh it with: gmsh -2 heat_sink.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 4, 0.5};
For i In {0:3}
  Rectangle(2 + i) = {i * 1.2, 0.5, 0, 0.4, 2};
EndFor
Rectangle(6) = {0.8, -0.4, 0, 1.2, 0.4};
BooleanFragments{ Surface{1:6}; Delete; }{}
Mesh.CharacteristicLengthMax = 0.1;

Physical Surface("base") = {1};
Physical Surface("fins") = {2:5};
Physical Surface("chip") = {6};
e = 1e-3;
clamp() = Curve In BoundingBox{4 - e, -e, -e, 4 + e, 0.5 + e, e};
Physical Curve("clamp") = {clamp()};
air() = Abs(CombinedBoundary{ Surface{1:6}; });
air() -= Curve In BoundingBox{-e, -1, -e, 4 + e, e, e};
air() -= clamp();
Physical Curve("air") = {air()};
