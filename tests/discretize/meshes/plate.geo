// The source of the plate meshes, whose names tell the options that Gmsh was given.
Point(1) = {0, 0, 0, 1}; Point(2) = {1, 0, 0, 1}; Point(3) = {3, 0, 0, 1};
Point(4) = {3, 1, 0, 1}; Point(5) = {1, 1, 0, 1}; Point(6) = {0, 1, 0, 1};
Point(7) = {9, 9, 0, 1};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Surface("thin part", 1) = {1};
Physical Surface("Kühler", 2) = {2};
Physical Surface("all", 3) = {1, 2};
Physical Curve("left", 1) = {6};
Physical Curve("seam", 2) = {7};
Physical Curve(9) = {3};
Physical Point("stray") = {7};
