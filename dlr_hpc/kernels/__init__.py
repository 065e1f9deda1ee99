"""C++ inner loops, with vector instructions chosen at run time. `_native.pyi` lists them."""
