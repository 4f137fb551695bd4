SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Characteristic Length{ PointsOf{ Volume{1}; } } = 2;
Physical Volume("solid") = {1};
Physical Surface("left") = {1};
