// One net of a SPEF file, as it is listed. Both the batch of nets and shrinking read through this.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstring>

#include "netlist.h"
#include "spef.h"

namespace ekmor::spef {

constexpr int32_t kGround = -1, kBadName = -2;

inline bool is_digit(char c) { return c >= '0' && c <= '9'; }
inline bool is_blank(char c) { return static_cast<unsigned char>(c) <= ' '; }
inline bool is_index(std::string_view word) { return !word.empty() && std::all_of(word.begin(), word.end(), is_digit); }

inline bool is_keyword(std::string_view word, std::string_view upper) {
  return word.size() == upper.size() && word[0] == '*' &&
         std::equal(word.begin(), word.end(), upper.begin(), [](char a, char b) { return a == b || a == b + 32; });
}

inline bool starts_a_net(std::string_view word) {
  return is_keyword(word, "*D_NET") || is_keyword(word, "*D_PNET") || is_keyword(word, "*R_NET") ||
         is_keyword(word, "*R_PNET");
}

// One number, or the corner's of min:typ:max.
inline bool parse_value(std::string_view word, int corner, double& value) {
  const int count = word.find(':') == word.npos ? 1 : 3;
  for (int at = 0; at < count; ++at) {
    const std::string_view part = word.substr(0, at < count - 1 ? word.find(':') : word.npos);
    double number;
    if (part.empty() || !(is_digit(part.back()) || part.back() == '.') || !parse_number(part, number)) return false;
    if (count == 1 || at == corner) value = number;
    word.remove_prefix(std::min(part.size() + 1, word.size()));
  }
  return true;
}

// Whether a word could begin a value, but not an entry's index.
inline bool is_no_index(std::string_view word) {
  const size_t at = word.find_first_not_of("0123456789");
  return at != word.npos && std::string_view(".:eE").find(word[at]) != word.npos;
}

// Calls `read` with the words of each net, from *D_NET to the last before the next, and with its place and its line.
template <class Read>
void for_each_net(std::string_view text, int64_t line, Read read) {
  std::vector<std::string_view> words;
  for (size_t at = 0, first = 0, first_line = 0;;) {
    while (at < text.size() && is_blank(text[at])) line += text[at++] == '\n';
    const size_t start = at;
    while (at < text.size() && !is_blank(text[at])) ++at;
    const std::string_view word = text.substr(start, at - start);
    const bool is_next = word.empty() || (word[0] == '*' && starts_a_net(word));
    if (is_next) {
      if (!words.empty()) read(words, first, first_line);
      if (word.empty()) return;
      words.clear(), first = start, first_line = line;
    }
    if (is_next || !words.empty()) words.push_back(word);
  }
}

class NetParser {
 protected:
  explicit NetParser(const SpefHeader& header) : header_(header) {}

  struct Node {
    size_t start, length;
    std::string_view token;  // as the file first wrote it
    bool is_pin = false, is_own = false;
    double drive = 0;  // as drive_of in _readers/design.py
    int32_t number = kGround;
  };
  struct Branch {
    int32_t a, b;
    double value;
  };

  std::string_view name_of(const Node& node) const { return std::string_view(names_).substr(node.start, node.length); }

  bool expand(std::string_view word, std::string& to) const {
    for (size_t star; (star = word.find('*')) != word.npos;) {
      size_t end = star + 1;
      uint64_t index = 0;
      while (end < word.size() && is_digit(word[end])) index = 10 * index + (word[end++] - '0');
      if (end == star + 1 || (star && word[star - 1] == '\\')) {
        to.append(word.substr(0, end));
      } else {
        const auto found = header_.names.find(index);
        if (found == header_.names.end() || word[star + 1] == '0' || end - star > 18) return false;
        to.append(word.substr(0, star)).append(found->second);
      }
      word.remove_prefix(end);
    }
    to.append(word);
    return true;
  }

  int32_t node(std::string_view word) {
    const size_t start = names_.size();
    if (!expand(word, names_)) return kBadName;
    const std::string_view name = std::string_view(names_).substr(start);
    if (!header_.grounds.empty() && name != name_ && header_.grounds.count(std::string(name))) return kGround;
    size_t slot = NameTable::hash(name) & (slots_.size() - 1);
    while (slots_[slot] >= 0 && name_of(nodes_[slots_[slot]]) != name) slot = (slot + 1) & (slots_.size() - 1);
    if (slots_[slot] >= 0) names_.resize(start);
    else slots_[slot] = nodes_.size(), nodes_.push_back({start, name.size(), word});
    return slots_[slot];
  }

  bool parse(const std::vector<std::string_view>& words) {
    if (words.size() < 4 || (words[0][1] | 32) != 'd' || !is_keyword(words.back(), "*END")) return false;
    char section = 0;
    for (size_t at = 3, end = words.size() - 1; at < end;) {
      const std::string_view word = words[at];
      size_t used = 1;
      if (is_keyword(word, "*CONN")) section = 0;
      else if (is_keyword(word, "*CAP")) section = 'C';
      else if (is_keyword(word, "*RES")) section = 'R';
      else used = section ? entry(&words[at], end - at, section == 'C') : connection(&words[at], end - at);
      if (!used) return false;
      at += used;
    }
    return !pins_.empty();
  }

  // This and `entry` give the count of the words that they have used, or zero to hand the net back.
  size_t connection(const std::string_view* words, size_t left) {
    const bool is_port = is_keyword(words[0], "*P");
    if (is_port || is_keyword(words[0], "*I")) {
      const int32_t pin = left > 1 ? node(words[1]) : kBadName;
      if (pin < 0) return 0;
      // A cell's output drives the net, and so does an input of the design.
      const char direction = words[2].size() == 1 ? words[2][0] | 32 : 0;
      nodes_[pin].drive = std::max(nodes_[pin].drive, direction == (is_port ? 'i' : 'o') ? 1 : direction == 'b' ? 0.5 : 0);
      if (nodes_[pin].is_pin) return 2;
      nodes_[pin].is_pin = nodes_[pin].is_own = true, pins_.push_back(pin);
      return 2;
    }
    if (is_keyword(words[0], "*L") && words[1].find_first_not_of("0.:") != words[1].npos) remarks_ |= kHasLoads;
    const bool is_named = words[0].size() > 1 && words[0][0] == '*' && !is_digit(words[0][1]);
    return words[0] != ":" && (!is_named || (words[0].size() == 2 && std::strchr("CLSDNV", words[0][1])));
  }

  size_t entry(const std::string_view* words, size_t left, bool is_capacitor) {
    double value;
    if (left < 3 || !is_index(words[0])) return 0;
    const bool is_short = is_capacitor && parse_value(words[2], header_.corner, value) && !is_no_index(words[3]);
    const double unit = is_capacitor ? header_.farads : header_.ohms;
    if (!unit || (!is_short && !parse_value(words[3], header_.corner, value))) return 0;
    has_corners_ |= words[is_short ? 2 : 3].find(':') != std::string_view::npos;
    const Branch branch = {node(words[1]), is_short ? kGround : node(words[2]), value * unit};
    if (branch.a == kBadName || branch.b == kBadName || !std::isfinite(branch.value)) return 0;
    if (is_capacitor && branch.a >= 0 && branch.b >= 0) {
      couplings_.push_back(branch);
    } else {
      (is_capacitor ? capacitors_ : resistors_).push_back(branch), kinds_ += is_capacitor ? 'C' : 'R';
      for (int32_t end : {branch.a, branch.b})
        if (end >= 0) nodes_[end].is_own = true;
    }
    return is_short ? 3 : 4;
  }

  // Forgets the last net, and gives whether this one has a name.
  bool begin(const std::vector<std::string_view>& words) {
    names_.clear(), nodes_.clear(), pins_.clear(), resistors_.clear(), capacitors_.clear(), couplings_.clear();
    slots_.assign(size_t(4) << (63 - __builtin_clzll(words.size())), -1);
    name_.clear(), kinds_.clear(), remarks_ = 0, has_corners_ = false;
    return words.size() > 1 && expand(words[1], name_);
  }

  // The total capacitance that follows the net's name, or zero if that is no value.
  double stated_total(const std::vector<std::string_view>& words) const {
    double total;
    return parse_value(words[2], header_.corner, total) ? total * header_.farads : 0;
  }

  bool is_named_after_the_net(const Node& node) const {
    const std::string_view name = name_of(node);
    return name == name_ || name.substr(0, name.rfind(header_.delimiter)) == name_;
  }

  // Puts the net's own node first in each.
  void orient_couplings() {
    for (Node& each : nodes_) each.is_own = each.is_own || is_named_after_the_net(each);
    for (Branch& coupling : couplings_)
      if (nodes_[coupling.b].is_own && !nodes_[coupling.a].is_own) std::swap(coupling.a, coupling.b);
    for (const Branch& coupling : couplings_) nodes_[coupling.a].is_own = true;
  }

  const SpefHeader& header_;
  std::string name_, names_;
  std::string kinds_;  // of the resistors and the capacitors to ground, in the file's order
  std::vector<Node> nodes_;
  std::vector<int32_t> slots_, pins_;
  std::vector<Branch> resistors_, capacitors_, couplings_;
  int32_t remarks_;
  bool has_corners_;
};

}  // namespace ekmor::spef
