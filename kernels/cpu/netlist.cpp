#include "netlist.h"

#include <algorithm>
#include <array>
#include <cstring>

#include "pages.h"

namespace ekmor {
namespace {

char fold(char c) { return c >= 'A' && c <= 'Z' ? c + 32 : c; }
bool is_space(char c) { return c == ' ' || c == '\t'; }
bool is_digit(char c) { return c >= '0' && c <= '9'; }

constexpr auto kOrdinary = [] {
  std::array<bool, 256> ordinary{};
  for (int c = 33; c < 256; ++c) ordinary[c] = std::string_view("(){}'\",;=/").find(char(c)) == std::string_view::npos;
  return ordinary;
}();

constexpr auto kPowersOfTen = [] {
  std::array<long double, 41> powers{1};
  for (size_t k = 1; k < powers.size(); ++k) powers[k] = 10 * powers[k - 1];
  return powers;
}();

bool equal_folded(std::string_view a, std::string_view b) {
  return a == b ||
         std::equal(a.begin(), a.end(), b.begin(), b.end(), [](char x, char y) { return fold(x) == fold(y); });
}

// Splits at blanks. Fails on whatever may start an expression, a quote or a comment within a word.
int split(std::string_view line, std::string_view (&words)[5]) {
  int count = 0;
  for (size_t i = 0; i < line.size();) {
    if (is_space(line[i])) {
      ++i;
      continue;
    }
    if (line[i] == ';' || (line[i] == '$' && (i + 1 == line.size() || is_space(line[i + 1])))) break;
    if (count == 5 || line[i] == '$') return 0;
    const size_t first = i;
    for (;; ++i) {
      while (i < line.size() && kOrdinary[static_cast<unsigned char>(line[i])]) ++i;
      if (i == line.size() || is_space(line[i])) break;
      const bool comment = line[i] == '/' && i + 1 < line.size() && (line[i + 1] == '/' || line[i + 1] == '*');
      if (line[i] == '=' ? count != 3 : line[i] != '/' || comment) return 0;
    }
    words[count++] = line.substr(first, i - first);
  }
  return count;
}

struct Plain {
  std::string_view text, words[5];
  uint32_t codes[2];
  Element element;
};

bool parse_plain(std::string_view line, Plain& plain) {
  const char kind = fold(line[0]);
  const bool source = kind == 'v' || kind == 'i';
  if (!source && kind != 'r' && kind != 'c' && kind != 'l' && kind != 'k') return false;
  const int count = split(line, plain.words);
  if (count != 4 && !(count == 5 && source && equal_folded(plain.words[3], "dc"))) return false;
  if (kind == 'k' && (fold(plain.words[1][0]) != 'l' || fold(plain.words[2][0]) != 'l')) return false;
  std::string_view number = plain.words[count - 1];
  if (!source && number.size() > 2 && fold(number[0]) == kind && number[1] == '=') number.remove_prefix(2);
  plain.element = {0, 0, 0, -1, -1, -1, 0, 0, uint8_t(kind)};
  plain.text = line;
  return parse_number(number, plain.element.value);
}

// After a mismatch, the last star takes one more letter.
bool fits_whole(std::string_view name, std::string_view pattern) {
  size_t at = 0, place = 0, after_star = pattern.npos, taken_to = 0;
  while (at < name.size()) {
    if (place < pattern.size() && pattern[place] == '*') {
      after_star = ++place;
      taken_to = at;
      if (place == pattern.size()) return true;
    } else if (place < pattern.size() && (pattern[place] == '?' || fold(pattern[place]) == fold(name[at]))) {
      ++at;
      // A letter outside ASCII has further bytes.
      while (pattern[place] == '?' && at < name.size() && (name[at] & 0xc0) == 0x80) ++at;
      ++place;
    } else if (after_star != pattern.npos) {
      place = after_star;
      at = ++taken_to;
    } else {
      return false;
    }
  }
  return pattern.find_first_not_of('*', place) == pattern.npos;
}

}  // namespace

bool fits_pattern(std::string_view name, std::string_view pattern) {
  if (fits_whole(name, pattern)) return true;
  const size_t length = name.size();
  while (!name.empty() && fold(name[0]) == 'x' && name.find('.') != name.npos) name.remove_prefix(name.find('.') + 1);
  return name.size() < length && fits_whole(name, pattern);
}

bool parse_number(std::string_view text, double& value) {
  size_t i = text[0] == '-' || text[0] == '+';
  uint64_t digits = 0;
  int exponent = 0, count = 0;
  for (bool fraction = false; i < text.size(); ++i) {
    if (text[i] == '.' && !fraction) {
      fraction = true;
    } else if (is_digit(text[i])) {
      if (digits >= 1000000000000000000) return false;
      digits = digits * 10 + (text[i] - '0'), exponent -= fraction, ++count;
    } else {
      break;
    }
  }
  if (!count) return false;
  if (i < text.size() && fold(text[i]) == 'e') {
    const bool negative = ++i < text.size() && text[i] == '-';
    i += i < text.size() && (negative || text[i] == '+');
    int power = 0;
    const size_t first = i;
    for (; i < text.size() && is_digit(text[i]) && i < first + 3; ++i) power = power * 10 + (text[i] - '0');
    if (i == first) return false;
    exponent += negative ? -power : power;
  }
  if (i < text.size()) {
    constexpr std::string_view scales = "fpnum-k";
    const size_t scale = scales.find(fold(text[i++]));
    if (scale == scales.npos || scale == 5) return false;
    exponent += 3 * (int(scale) - 5);
    i += i < text.size() && (fold(text[i]) == 'f' || fold(text[i]) == 'h');
    if (i < text.size()) return false;
  }
  const int magnitude = exponent < 0 ? -exponent : exponent;
  if (magnitude > 40) return false;
  const long double power = kPowersOfTen[magnitude];
  if (digits < (1ull << 53) && magnitude <= 22)
    value = exponent < 0 ? double(digits) / double(power) : double(digits) * double(power);
  else
    value = double(exponent < 0 ? digits / power : digits * power);
  if (text[0] == '-') value = -value;
  return true;
}

uint32_t NameTable::hash(std::string_view name) {
  uint64_t code = name.size(), word = 0;
  // Eight letters at a time. Setting bit 5 of each gives both cases of a name the same code.
  const auto mix = [&] { code = (code ^ (code >> 32) ^ (word | 0x2020202020202020ull)) * 0x9e3779b97f4a7c15ull; };
  if (name.size() < 8)
    for (char c : name) word = word << 8 | static_cast<unsigned char>(c);
  else
    for (size_t at = 0; at < name.size(); at += 8) mix(), std::memcpy(&word, &name[std::min(at, name.size() - 8)], 8);
  mix();
  return uint32_t((code ^ (code >> 29)) * 0xbf58476d1ce4e5b9ull >> 32);
}

size_t NameTable::probe(std::string_view wanted, uint32_t code) const {
  const size_t mask = slots_.size() - 1;
  size_t at = code & mask;
  while (slots_[at].index >= 0 && !(slots_[at].code == code && equal_folded(name(slots_[at].index), wanted)))
    at = (at + 1) & mask;
  return at;
}

int32_t NameTable::append(std::string_view name) {
  text_.append(name);
  starts_.push_back(uint32_t(text_.size()));
  if (text_.size() >> 32 > wraps_.size()) wraps_.push_back(size());
  return size() - 1;
}

int32_t NameTable::add(std::string_view name, uint32_t code) {
  Slot& slot = slots_[probe(name, code)];
  if (slot.index >= 0) return slot.index;
  slot = {code, append(name)};
  if (2 * ++filled_slots_ >= slots_.size()) {
    std::vector<Slot> wider;
    wider.reserve(4 * slots_.size());
    prefer_huge_pages(wider.data(), wider.capacity() * sizeof(Slot));
    wider.resize(4 * slots_.size());
    for (const Slot& old : slots_) {
      if (old.index < 0) continue;
      size_t at = old.code & (wider.size() - 1);
      while (wider[at].index >= 0) at = (at + 1) & (wider.size() - 1);
      wider[at] = old;
    }
    slots_.swap(wider);
  }
  return size() - 1;
}

void scan_netlist(std::string_view text, int32_t file, NameTable& nodes, NameTable& labels, std::string_view labelled,
                  bool names_all, std::vector<Element>& elements, std::vector<OtherLine>& others) {
  // No plain line is shorter than this, and pages that stay untouched cost nothing.
  elements.reserve(std::min<size_t>(text.size() / 8 + 1, 1 << 24));
  prefer_huge_pages(elements.data(), elements.capacity() * sizeof(Element));
  // Lines wait in a batch so that their hash slots are in cache when they are numbered, and so
  // that a continuation line can take the last one back.
  std::vector<Plain> batch;
  std::array<bool, 256> has_label{};
  for (unsigned char kind : labelled) has_label[kind] = true;
  const auto flush = [&] {
    for (Plain& plain : batch) {
      // A coupling names two inductors where the others name two nodes.
      const bool couples = plain.element.kind == 'k';
      NameTable& names = couples ? labels : nodes;
      (couples ? plain.element.c : plain.element.a) = names.add(plain.words[1], plain.codes[0]);
      (couples ? plain.element.d : plain.element.b) = names.add(plain.words[2], plain.codes[1]);
      if (has_label[plain.element.kind]) plain.element.label = labels.add(plain.words[0]);
      else if (names_all) plain.element.label = labels.append(plain.words[0]);
      elements.push_back(plain.element);
    }
    batch.clear();
  };
  bool last_is_plain = false, joined = false, started = false;
  int32_t number = 0;
  for (size_t first = 0, end; first < text.size(); first = end + 1) {
    end = std::min(text.find('\n', first), text.size());
    std::string_view line = text.substr(first, end - first);
    ++number;
    while (!line.empty() && is_space(line.front())) line.remove_prefix(1);
    while (!line.empty() && is_space(line.back())) line.remove_suffix(1);
    if (line.empty() || line[0] == '*' || line[0] == '$' || line[0] == ';' || line[0] == '#' ||
        line.substr(0, 2) == "//")
      continue;
    Plain plain;
    // The first line may be a title, which Python decides.
    if (started && !joined && parse_plain(line, plain)) {
      if (batch.size() == 32) flush();
      plain.element.line = number, plain.element.file = file;
      for (int side = 0; side < 2; ++side) nodes.prefetch(plain.codes[side] = NameTable::hash(plain.words[1 + side]));
      batch.push_back(plain);
      last_is_plain = true;
      continue;
    }
    if (line[0] == '+' && last_is_plain) {
      others.push_back({batch.back().element.line, batch.back().text});
      batch.pop_back();
    }
    others.push_back({number, line});
    started = true, last_is_plain = false, joined = line.back() == '\\';
  }
  flush();
}

}  // namespace ekmor
