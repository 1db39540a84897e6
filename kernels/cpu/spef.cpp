#include "spef.h"

#include "spef_parser.h"

namespace ekmor {
namespace {

using namespace spef;

constexpr int32_t kOtherNet = -2;

void append_unescaped(std::string& to, std::string_view name) {
  for (size_t at = 0; at < name.size(); ++at) to += name[at += name[at] == '\\' && at + 1 < name.size()];
  to += '\n';
}

class NetReader : NetParser {
 public:
  NetReader(const SpefHeader& header, SpefNets& out) : NetParser(header), out_(out) {}

  void read(const std::vector<std::string_view>& words) {
    const bool has_name = begin(words);
    append_unescaped(out_.names, has_name ? name_ : words[words.size() > 1]);
    const bool is_read = has_name && parse(words);
    if (!is_read) {
      begin(words);
      remarks_ = kHandedBack;
    }
    orient_couplings();
    write();
    out_.totals.push_back(is_read ? stated_total(words) : 0);
    choose_driver();
    out_.remarks.push_back(remarks_);
  }

 private:
  // The first of the pins with the best claim.
  void choose_driver() {
    int32_t best = 0, rivals = 0;
    for (int32_t at = 1; at < int32_t(pins_.size()); ++at) {
      const double lead = nodes_[pins_[at]].drive - nodes_[pins_[best]].drive;
      rivals = lead > 0 ? 0 : rivals + (lead == 0), best = lead > 0 ? at : best;
    }
    out_.drivers.push_back(best);
    if (rivals) remarks_ |= nodes_[pins_[best]].drive ? kSeveralDrivers : kNoDriver;
  }

  void write() {
    int32_t count = 0;
    for (int32_t pin : pins_) {
      nodes_[pin].number = count++;
      append_unescaped(out_.pin_names, name_of(nodes_[pin]));
    }
    for (Node& each : nodes_)
      if (!each.is_pin) each.number = each.is_own ? count++ : kOtherNet;
    write(resistors_, out_.resistor_nodes, out_.resistances);
    write(capacitors_, out_.capacitor_nodes, out_.capacitances);
    write(couplings_, out_.capacitor_nodes, out_.capacitances);
    out_.node_offsets.push_back(out_.node_offsets.back() + count);
    out_.pin_offsets.push_back(out_.pin_offsets.back() + pins_.size());
    out_.resistor_offsets.push_back(out_.resistances.size());
    out_.capacitor_offsets.push_back(out_.capacitances.size());
  }

  void write(const std::vector<Branch>& branches, std::vector<int32_t>& ends, std::vector<double>& values) const {
    for (const Branch& branch : branches) {
      for (int32_t end : {branch.a, branch.b}) ends.push_back(end < 0 ? kGround : nodes_[end].number);
      values.push_back(branch.value);
    }
  }

  SpefNets& out_;
};

}  // namespace

SpefNets scan_spef(std::string_view text, const SpefHeader& header, int64_t first_line) {
  SpefNets nets;
  NetReader reader(header, nets);
  for_each_net(text, first_line, [&](const auto& words, size_t start, int64_t line) {
    nets.starts.push_back(start);
    nets.lines.push_back(line);
    reader.read(words);
  });
  nets.starts.push_back(text.size());
  return nets;
}

}  // namespace ekmor
