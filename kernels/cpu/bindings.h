// What the files of Python bindings share.
#pragma once
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <vector>

namespace ekmor {

namespace nb = nanobind;

template <class T>
using Flat = nb::ndarray<T, nb::c_contig, nb::device::cpu>;

template <class T>
T* data_of(nb::handle array) {
  return const_cast<T*>(nb::cast<Flat<const T>>(array, false).data());
}

// NumPy takes over the vector's memory, as numbers of the type Seen.
template <class Seen, class T>
nb::ndarray<nb::numpy, Seen> as_array_of(std::vector<T>& values) {
  auto* kept = new std::vector<T>(std::move(values));
  nb::capsule owner(kept, [](void* p) noexcept { delete static_cast<std::vector<T>*>(p); });
  return {kept->data(), {kept->size() * sizeof(T) / sizeof(Seen)}, owner};
}

template <class T>
nb::ndarray<nb::numpy, T> as_array(std::vector<T>& values) {
  return as_array_of<T>(values);
}

}  // namespace ekmor
