#include "spef_listing.h"

#include <charconv>

#include "spef_parser.h"

namespace ekmor {
namespace {

using namespace spef;
using Words = std::vector<std::string_view>;

constexpr int kDigits = 10;

class Lister : NetParser {
 public:
  Lister(const SpefHeader& header, SpefNodes& numbers, SpefListing& out)
      : NetParser(header), numbers_(numbers), out_(out) {}

  void read(const Words& words, int32_t net) {
    const bool has_name = begin(words);
    out_.names.append(has_name ? name_ : words[words.size() > 1]) += '\n';
    if (!has_name || !parse(words)) return out_.handed_back.push_back(net);
    orient_couplings();
    out_.has_corners |= has_corners_;
    for (Node& each : nodes_) {
      each.number = numbers_.add(name_of(each), each.token);
      out_.reaches_out |= !each.is_pin && !is_named_after_the_net(each);
    }
    const auto number = [&](int32_t end) { return end < 0 ? 0 : nodes_[end].number; };
    const auto add = [&](char kind, const Branch& branch) {
      out_.entries.push_back({branch.value, number(branch.a), number(branch.b), net, kind});
    };
    for (int32_t pin : pins_) add('P', {pin, kGround, double(nodes_[pin].drive)});
    for (int32_t node = 0; node < int32_t(nodes_.size()); ++node)
      if (nodes_[node].is_own && !nodes_[node].is_pin) add('N', {node, kGround, 0});
    auto resistor = resistors_.begin(), capacitor = capacitors_.begin();
    for (char kind : kinds_) add(kind, kind == 'R' ? *resistor++ : *capacitor++);
    for (const Branch& coupling : couplings_) add('X', coupling);
    add('T', {kGround, kGround, stated_total(words)});
    if (remarks_ & kHasLoads) add('O', {kGround, kGround, 0});
  }

 private:
  SpefNodes& numbers_;
  SpefListing& out_;
};

class Rewriter : NetParser {
 public:
  Rewriter(const SpefHeader& header, const SpefNodes& numbers, const uint8_t* stays, SpefSection capacitors,
           SpefSection resistors)
      : NetParser(header), numbers_(numbers), stays_(stays), new_capacitors_(capacitors), new_resistors_(resistors) {}

  // Its pins and its inductors stay as they are.
  void write(const Words& words, int32_t net) {
    if ((words[0][1] | 32) != 'd') return;
    bool is_in_head = true, is_kept = true;
    for (size_t at = 1; at < words.size(); ++at) {
      const std::string_view word = words[at];
      if (word[0] != '*') continue;
      const bool is_replaced = is_keyword(word, "*CAP") || is_keyword(word, "*RES");
      if (is_replaced || is_keyword(word, "*INDUC") || is_keyword(word, "*END")) {
        is_kept ? copy_to(word.data()) : skip_to(word.data());
        if (is_in_head) section("*CAP\n", new_capacitors_, net), section("*RES\n", new_resistors_, net);
        is_in_head = false, is_kept = !is_replaced;
      } else if (is_in_head && is_keyword(word, "*N") && at + 5 < words.size() && is_gone(words[at + 1])) {
        copy_to(word.data()), skip_to(words[at + (is_keyword(words[at + 2], "*C") ? 5 : 2)].data());
      }
    }
  }

  void copy_to(const char* end) { text.append(done_, end), done_ = end; }
  void skip_to(const char* end) { done_ = end; }

  std::string text;

 private:
  bool is_gone(std::string_view token) {
    name_.clear();
    const int32_t node = expand(token, name_) ? numbers_.find(name_) : -1;
    return node >= 0 && !stays_[node];
  }

  void section(std::string_view heading, SpefSection& left, int32_t net) {
    char digits[32];
    for (int number = 1; left.count && left.entries->net == net; ++number, ++left.entries, --left.count) {
      if (number == 1) text += heading;
      text.append(digits, std::to_chars(digits, std::end(digits), number).ptr);
      (text += ' ').append(numbers_.token(left.entries->a));
      if (left.entries->b) (text += ' ').append(numbers_.token(left.entries->b));
      else if (left.entries->kind == 'R') (text += ' ').append(*header_.grounds.begin());
      for (size_t corner = 0; corner < left.corners; ++corner) {
        const auto written = std::to_chars(digits, std::end(digits), *left.values++, std::chars_format::general, kDigits);
        (text += corner ? ':' : ' ').append(digits, written.ptr);
      }
      text += '\n';
    }
  }

  const SpefNodes& numbers_;
  const uint8_t* stays_;
  SpefSection new_capacitors_, new_resistors_;
  const char* done_ = nullptr;
};

}  // namespace

size_t SpefNodes::probe(std::string_view wanted) const {
  size_t at = NameTable::hash(wanted) & (slots_.size() - 1);
  while (slots_[at] >= 0 && name(slots_[at]) != wanted) at = (at + 1) & (slots_.size() - 1);
  return at;
}

int32_t SpefNodes::add(std::string_view full, std::string_view token) {
  if (full.empty()) return 0;
  int32_t& slot = slots_[probe(full)];
  if (slot >= 0) return slot;
  slot = size();
  for (std::string_view each : {full, token}) starts_.push_back(text_.append(each).size());
  if (2 * size_t(size()) > slots_.size()) {
    slots_.assign(4 * slots_.size(), -1);
    for (int32_t node = 1; node < size(); ++node) slots_[probe(name(node))] = node;
  }
  return size() - 1;
}

SpefListing list_spef(std::string_view text, const SpefHeader& header, int64_t first_line, SpefNodes& nodes) {
  SpefListing listing;
  Lister lister(header, nodes, listing);
  for_each_net(text, first_line, [&](const Words& words, size_t start, int64_t line) {
    lister.read(words, listing.starts.size());
    listing.starts.push_back(start), listing.lines.push_back(line);
  });
  listing.starts.push_back(text.size());
  return listing;
}

std::string rewrite_spef(std::string_view text, const SpefHeader& header, const SpefNodes& nodes, const uint8_t* stays,
                         SpefSection capacitors, SpefSection resistors) {
  Rewriter rewriter(header, nodes, stays, capacitors, resistors);
  rewriter.skip_to(text.data());
  int32_t net = 0;
  for_each_net(text, 1, [&](const Words& words, size_t, int64_t) { rewriter.write(words, net++); });
  rewriter.copy_to(text.data() + text.size());
  return std::move(rewriter.text);
}

}  // namespace ekmor
