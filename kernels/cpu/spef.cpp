#include "spef.h"

#include <cmath>

#include "spef_parser.h"

namespace ekmor {
namespace {

using namespace spef;

constexpr double kTotalSlack = 0.05;  // TOTAL_SLACK in _readers/design.py

void append_unescaped(std::string& to, std::string_view name) {
  for (size_t at = 0; at < name.size(); ++at) to += name[at += name[at] == '\\' && at + 1 < name.size()];
  to += '\n';
}

class NetReader : NetParser {
 public:
  NetReader(const SpefHeader& header, SpefNets& out) : NetParser(header), out_(out) {}

  void read(const std::vector<std::string_view>& words) {
    const bool has_name = begin(words);
    grounded_ = 0;
    append_unescaped(out_.names, has_name ? name_ : words[words.size() > 1]);
    if (has_name && parse(words)) complete(stated_total(words)), write();
    else remarks_ = kHandedBack, grounded_ = 0, driver_ = 0, out_.node_offsets.push_back(out_.node_offsets.back()), pins_.clear();
    out_.pin_offsets.push_back(out_.pin_offsets.back() + pins_.size());
    out_.resistor_offsets.push_back(out_.resistances.size());
    out_.capacitor_offsets.push_back(out_.capacitances.size());
    out_.drivers.push_back(std::max(driver_, 0)), out_.remarks.push_back(remarks_), out_.grounded.push_back(grounded_);
  }

 private:
  // As circuit_of in Python does: couplings to other nets are grounded, loose nodes joined, and a lone total spread.
  void complete(double total) {
    orient_couplings();
    for (const Branch& coupling : couplings_) {
      grounded_ += !nodes_[coupling.b].is_own;
      capacitors_.push_back({coupling.a, nodes_[coupling.b].is_own ? coupling.b : kGround, coupling.value});
    }
    const bool is_wired = !resistors_.empty(), has_capacitors = !capacitors_.empty();
    double listed = 0;
    for (const Branch& capacitor : capacitors_) listed += capacitor.value;
    if (has_capacitors && total && std::abs(listed - total) > kTotalSlack * total) remarks_ |= kTotalDiffers;
    const double own = std::count_if(nodes_.begin(), nodes_.end(), [](const Node& each) { return each.is_own; });
    for (int32_t at = 0; at < int32_t(nodes_.size()); ++at) {
      const Node& each = nodes_[at];
      if (!each.is_own) continue;
      if (!each.is_wired && (is_wired ? !each.is_pin : at != pins_[0]))
        resistors_.push_back({pins_[0], at, 0}), remarks_ |= kLumped;
      if (!has_capacitors && total) capacitors_.push_back({at, kGround, total / own}), remarks_ |= kOnlyTotal;
    }
  }

  void write() {
    int32_t count = 0;
    for (int32_t pin : pins_) nodes_[pin].number = count++, append_unescaped(out_.pin_names, name_of(nodes_[pin]));
    for (Node& each : nodes_)
      if (each.is_own && !each.is_pin) each.number = count++;
    out_.node_offsets.push_back(out_.node_offsets.back() + count);
    write(resistors_, out_.resistor_nodes, out_.resistances);
    write(capacitors_, out_.capacitor_nodes, out_.capacitances);
  }

  void write(const std::vector<Branch>& branches, std::vector<int32_t>& ends, std::vector<double>& values) const {
    for (const Branch& branch : branches) {
      for (int32_t end : {branch.a, branch.b}) ends.push_back(end < 0 ? kGround : nodes_[end].number);
      values.push_back(branch.value);
    }
  }

  SpefNets& out_;
  int32_t grounded_;
};

}  // namespace

SpefNets scan_spef(std::string_view text, const SpefHeader& header, int64_t first_line) {
  SpefNets nets;
  NetReader reader(header, nets);
  for_each_net(text, first_line, [&](const auto& words, size_t start, int64_t line) {
    nets.starts.push_back(start), nets.lines.push_back(line);
    reader.read(words);
  });
  nets.starts.push_back(text.size());
  return nets;
}

}  // namespace ekmor
