// The unit cube, coarse enough for one process to mesh. Enlarge it with model.refine.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.1;
Box(1) = {0, 0, 0, 1, 1, 1};
Physical Surface("wall", 1) = {1:6};
Physical Volume("cube", 2) = {1};
