#include "lanes.hpp"

void bind_elements(nb::module_& module);
void bind_arteries(nb::module_& module);
void bind_cholesky(nb::module_& module);
void bind_copy(nb::module_& module);
void bind_definite_systems(nb::module_& module);
void bind_gram(nb::module_& module);
void bind_lazy(nb::module_& module);
void bind_operators(nb::module_& module);
void bind_projection(nb::module_& module);
void bind_small(nb::module_& module);
void bind_small_svd(nb::module_& module);
void bind_systems(nb::module_& module);
void bind_tall(nb::module_& module);

static const char* instruction_set() {
#if defined(DLR_DISPATCH)
  if (__builtin_cpu_supports("avx512f")) return "AVX-512";
  return __builtin_cpu_supports("avx2") ? "AVX2" : "SSE2";
#elif defined(__aarch64__)
  return "NEON";
#else
  return "the compiler's default";
#endif
}

NB_MODULE(_native, module) {
  nb::set_leak_warnings(false);  // a script may well end with its model alive
  module.def("instruction_set", &instruction_set);
  module.def("lanes", &lanes::widest);
  module.def("limit_lanes", [](int most) { lanes::most_lanes = most; });
  bind_elements(module);
  bind_arteries(module);
  bind_cholesky(module);
  bind_copy(module);
  bind_definite_systems(module);
  bind_gram(module);
  bind_lazy(module);
  bind_operators(module);
  bind_projection(module);
  bind_small(module);
  bind_small_svd(module);
  bind_systems(module);
  bind_tall(module);
}
