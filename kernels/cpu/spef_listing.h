// The nets of a SPEF text as one network of numbered nodes, and the same text again around other entries.
#pragma once
#include "spef.h"

namespace ekmor {

// Numbers the nodes by their full names, in which case counts. Node 0 is ground.
class SpefNodes {
 public:
  int32_t add(std::string_view name, std::string_view token);
  int32_t find(std::string_view name) const { return slots_[probe(name)]; }
  int32_t size() const { return int32_t(starts_.size() / 2); }
  std::string_view name(int32_t node) const { return part(2 * size_t(node)); }
  std::string_view token(int32_t node) const { return part(2 * size_t(node) + 1); }

 private:
  std::string_view part(size_t at) const { return {text_.data() + starts_[at], starts_[at + 1] - starts_[at]}; }
  size_t probe(std::string_view name) const;
  std::string text_;
  std::vector<size_t> starts_{0, 0, 0};
  std::vector<int32_t> slots_ = std::vector<int32_t>(1024, -1);
};

// The layout of ENTRY in _readers/spef/listing.py, which names the kinds.
struct SpefEntry {
  double value;
  int32_t a, b, net, kind;
};

struct SpefListing {
  std::vector<SpefEntry> entries;
  std::vector<int64_t> starts, lines, handed_back;
  std::string names;  // each ends with a line feed
  bool has_corners = false;
  bool reaches_out = false;  // some node is neither a pin nor named after its net
};

SpefListing list_spef(std::string_view text, const SpefHeader& header, int64_t first_line, SpefNodes& nodes);

// New entries of one kind, by rising net, each with a value for every corner.
struct SpefSection {
  const SpefEntry* entries;
  const double* values;
  size_t count, corners;
};

// Each *D_NET gets these capacitors and resistors in the place of its own, and loses the *N of nodes that are gone.
std::string rewrite_spef(std::string_view text, const SpefHeader& header, const SpefNodes& nodes, const uint8_t* stays,
                         SpefSection capacitors, SpefSection resistors);

}  // namespace ekmor
