// An aluminium block of 10 x 5 x 5 cm, in metres, heated at one end.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.01;
Box(1) = {0, 0, 0, 0.1, 0.05, 0.05};

Physical Surface("heated") = {1};
Physical Surface("cooled") = {2:6};
Physical Volume("block") = {1};
