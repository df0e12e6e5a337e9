// Python bindings. Buffers arrive as addresses and structs as tuples; ndmd_fast.ops has checked their shapes and types.
#include <pybind11/pybind11.h>

#include <type_traits>

#include "levels.hpp"

namespace py = pybind11;
using namespace ndmd;

namespace {

// Converts to whichever pointer or number the field or parameter that it initialises needs.
struct Argument {
  py::handle value;

  template <class T>
  operator T*() const {
    return reinterpret_cast<T*>(value.cast<std::uintptr_t>());
  }
  template <class T, class = std::enable_if_t<std::is_arithmetic_v<T>>>
  operator T() const {
    return value.cast<T>();
  }
};

// How many arguments it takes to initialise a struct.
template <class T, class Probe = void, class... Fields>
struct FieldCount : std::integral_constant<std::size_t, sizeof...(Fields)> {};
template <class T, class... Fields>
struct FieldCount<T, std::void_t<decltype(T{Fields{}..., Argument{}})>, Fields...>
    : FieldCount<T, void, Fields..., Argument> {};

template <class T, std::size_t... Field>
T from_tuple(const py::tuple& fields, std::index_sequence<Field...>) {
  if (fields.size() != sizeof...(Field)) throw py::type_error("wrong number of fields; reinstall ndmd_fast");
  return T{Argument{PyTuple_GET_ITEM(fields.ptr(), Field)}...};
}

template <class T>
T convert(py::handle value) {
  if constexpr (std::is_scalar_v<T>) {
    return Argument{value};
  } else {
    return from_tuple<T>(value.cast<py::tuple>(), std::make_index_sequence<FieldCount<T>::value>{});
  }
}

template <class>
using Handle = py::handle;

template <class Result, class... Parameters>
void define(py::module_& level, const char* name, Result (*kernel)(Parameters...)) {
  level.def(name, [kernel](Handle<Parameters>... arguments) {
    const auto without_gil = [kernel](Parameters... converted) {
      const py::gil_scoped_release release;
      return kernel(converted...);
    };
    return without_gil(convert<Parameters>(arguments)...);
  });
}

void add_level(py::module_& module, const char* name, const Kernels& kernels) {
  py::module_ level = module.def_submodule(name);
  level.attr("name") = name;
  level.attr("STENCIL_BYTES") = sizeof(Stencil);
  define(level, "phase_row_length", kernels.phase_row_length);
  define(level, "fill_phases", kernels.fill_phases);
  define(level, "nudft_forward", kernels.nudft_forward);
  define(level, "nudft_backward", kernels.nudft_backward);
  define(level, "modal_forward", kernels.modal_forward);
  define(level, "modal_backward", kernels.modal_backward);
  define(level, "samples_forward", kernels.samples_forward);
  define(level, "samples_backward", kernels.samples_backward);
  define(level, "solve_gains", kernels.solve_gains);
  define(level, "grid_table_floats", kernels.grid_table_floats);
  define(level, "gridded_work", kernels.gridded_work);
  define(level, "fill_stencils", kernels.fill_stencils);
  define(level, "gridded_forward", kernels.gridded_forward);
  define(level, "gridded_backward", kernels.gridded_backward);
  define(level, "evaluate_chains", kernels.evaluate_chains);
  define(level, "advance_chains", kernels.advance_chains);
  define(level, "block_forward", kernels.block_forward);
  define(level, "block_backward", kernels.block_backward);
  level.attr("GROUP") = kernels.group;
  level.attr("PACK") = kernels.pack;
  module.attr("levels")[name] = level;
}

}  // namespace

PYBIND11_MODULE(_native, module) {
  module.attr("DENSE_PANEL") = kDensePanel;
  module.attr("SPARSE_PANEL") = kSparsePanel;
  module.attr("BLOCK_PARTS") = kBlockParts;
  module.attr("levels") = py::dict();  // those that this processor can run, narrowest first
  each_level([&](const char* name, const Kernels& kernels) { add_level(module, name, kernels); });
}
