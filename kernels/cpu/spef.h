// The fast lane of the SPEF reader: nets of resistors and capacitors, each as if it were read alone. Any other net
// goes back to Python, which alone knows the full grammar and words the notes and the refusals.
#pragma once
#include <cstdint>
#include <string>
#include <string_view>
#include <unordered_map>
#include <unordered_set>
#include <vector>

namespace ekmor {

struct SpefHeader {
  std::unordered_map<uint64_t, std::string> names;  // the *NAME_MAP
  std::unordered_set<std::string> grounds;
  char delimiter;
  double farads, ohms;  // of one unit; zero if the header has none
  int corner;
};

// Bits of Remark in _nets/arrays.py.
enum Remark : int32_t { kHasLoads = 4, kHandedBack = 16, kNoDriver = 32, kSeveralDrivers = 64 };

// The nets as they are listed, for _nets/scanning.py. Each name ends with a line feed.
struct SpefNets {
  std::vector<int64_t> node_offsets{0}, pin_offsets{0}, resistor_offsets{0}, capacitor_offsets{0};
  std::vector<int32_t> resistor_nodes, capacitor_nodes, drivers, remarks;
  std::vector<double> resistances, capacitances, totals;
  std::vector<int64_t> starts, lines;  // of each net in the text
  std::string names, pin_names;
};

// The text has no comments, and begins with a net.
SpefNets scan_spef(std::string_view text, const SpefHeader& header, int64_t first_line);

}  // namespace ekmor
