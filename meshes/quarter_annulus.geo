// The domain of the Fisher-KPP cases: radii from 1 to 1.5, in the first quadrant.
inner = 1;
outer = 1.5;
Mesh.MeshSizeMax = 0.05;

Point(1) = {0, 0, 0};
Point(2) = {inner, 0, 0};
Point(3) = {outer, 0, 0};
Point(4) = {0, outer, 0};
Point(5) = {0, inner, 0};

Line(1) = {2, 3};
Circle(2) = {3, 1, 4};
Line(3) = {4, 5};
Circle(4) = {5, 1, 2};
Curve Loop(1) = {1, 2, 3, 4};
Plane Surface(1) = {1};

Physical Curve("bottom", 1) = {1};
Physical Curve("outer", 2) = {2};
Physical Curve("left", 3) = {3};
Physical Curve("inner", 4) = {4};
Physical Surface("annulus", 5) = {1};
