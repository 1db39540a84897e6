// The fast lane of the SPICE reader: lines of the form `Rname node node number`. Every other line
// goes back to Python, which alone knows the full grammar.
#pragma once
#include <algorithm>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace ekmor {

// Numbers names in the order met, ignoring ASCII case and keeping the first spelling. A name that is appended costs no
// search, and `find` does not find it.
class NameTable {
 public:
  int32_t add(std::string_view name) { return add(name, hash(name)); }
  int32_t add(std::string_view name, uint32_t code);
  int32_t append(std::string_view name);
  int32_t find(std::string_view name) const { return slots_[probe(name, hash(name))].index; }
  std::string_view name(int32_t index) const {
    const size_t wraps = std::upper_bound(wraps_.begin(), wraps_.end(), index) - wraps_.begin();
    return {&text_[wraps << 32 | starts_[index]], uint32_t(starts_[index + 1] - starts_[index])};
  }
  int32_t size() const { return int32_t(starts_.size()) - 1; }
  void prefetch(uint32_t code) const { __builtin_prefetch(&slots_[code & (slots_.size() - 1)]); }
  static uint32_t hash(std::string_view name);

  struct Slot {
    uint32_t code = 0;
    int32_t index = -1;
  };

 private:
  friend struct PickledNames;
  size_t probe(std::string_view name, uint32_t code) const;
  std::string text_;
  // Names are short, so a start keeps only its low 32 bits. `wraps_` has the first name beyond each 4 GB of text.
  std::vector<uint32_t> starts_{0};
  std::vector<int32_t> wraps_;
  std::vector<Slot> slots_ = std::vector<Slot>(64);
  size_t filled_slots_ = 0;
};

// Whether a name fits a pattern with * and ?, in any case, as a whole or without the instances that it begins with.
bool fits_pattern(std::string_view name, std::string_view pattern);

// Takes only numbers that one exact multiplication or division rounds correctly, or nearly so when
// long double is wider; what it refuses, Python reads.
bool parse_number(std::string_view text, double& value);

// The layout of ELEMENT in _circuit/circuit.py.
struct Element {
  double value;
  int32_t a, b, c, d, label, line;
  int32_t file;
  uint8_t kind;
};

struct OtherLine {
  int32_t line;
  std::string_view text;
};

// `labelled` lists the kinds of elements that others may refer to. With `names_all`, the rest keep their names too.
void scan_netlist(std::string_view text, int32_t file, NameTable& nodes, NameTable& labels, std::string_view labelled,
                  bool names_all, std::vector<Element>& elements, std::vector<OtherLine>& others);

}  // namespace ekmor
