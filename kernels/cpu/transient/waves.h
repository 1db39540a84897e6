// The waves that are under way in transmission lines. Each channel arrives as it left, one delay later.
#pragma once
#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

namespace ekmor {

constexpr int kStages = 5;
using Quartic = std::array<double, kStages>;  // Bernstein coefficients, or values at a step's stages

inline double value_at(const Quartic& b, double x) {
  const double y = 1 - x;
  return y * y * (y * (y * b[0] + 4 * x * b[1]) + 6 * x * x * b[2]) + x * x * x * (4 * y * b[3] + x * b[4]);
}

class Waves {
 public:
  // Times this close, as a share of their size, differ by rounding alone.
  static constexpr double kSlack = 1e-13;

  // How a step's own quartic misses a channel, and the sharpest corner of the channel within that step.
  struct Miss {
    double size = 0, sharpness = 0, until_corner = 0;
  };

  explicit Waves(std::vector<double> delays) : delays_(std::move(delays)) {
    if (delays_.empty()) return;
    longest_ = *std::max_element(delays_.begin(), delays_.end());
    shortest_ = *std::min_element(delays_.begin(), delays_.end());
    append(-longest_, longest_, false, std::vector<Quartic>(count()).data());
  }

  size_t count() const { return delays_.size(); }
  double shortest() const { return shortest_; }

  void append(double start, double length, bool at_corner, const Quartic* channels) {
    pieces_.push_back({start, length, at_corner});
    quartics_.insert(quartics_.end(), channels, channels + count());
    if (const size_t half = pieces_.size() / 2; half > 1 && pieces_[half + 1].start < start - longest_) {
      pieces_.erase(pieces_.begin(), pieces_.begin() + half);
      quartics_.erase(quartics_.begin(), quartics_.begin() + half * count());
    }
  }

  // What arrives just before time t.
  double arriving(size_t channel, double t) const {
    const double left = t - delays_[channel];
    return on_piece(piece_at(left - kSlack * t), channel, left);
  }

  void compare(size_t channel, double t, double step, const Quartic& own, Miss& miss) const {
    const double left = t - delays_[channel], slack = 2 * kSlack * (t + step);
    const size_t first = piece_at(left + slack), last = piece_at(left + step - slack);
    if (first >= last) return;
    auto check = [&](size_t piece, double at) {
      miss.size = std::max(miss.size, std::abs(on_piece(piece, channel, at) - value_at(own, (at - left) / step)));
    };
    for (size_t piece = first; piece <= last; ++piece) {
      const auto& [start, length, at_corner] = pieces_[piece];
      const double from = std::max(start, left), to = std::min(start + length, left + step);
      check(piece, from), check(piece, (from + to) / 2), check(piece, to);
      if (piece == first || !at_corner) continue;
      if (const double sharp = sharpness(piece, channel, step); sharp > miss.sharpness)
        miss.sharpness = sharp, miss.until_corner = start - left;
      // One corner that a step cannot follow settles where it ends.
      if (miss.sharpness > enough_ && miss.size > enough_) return;
    }
  }

  void allow(double miss) { enough_ = miss; }

 private:
  struct Piece {
    double start, length;
    bool at_corner;
  };

  size_t piece_at(double t) const {
    auto is_before = [](double at, const Piece& piece) { return at < piece.start; };
    return std::upper_bound(pieces_.begin() + 1, pieces_.end(), t, is_before) - pieces_.begin() - 1;
  }

  double on_piece(size_t piece, size_t channel, double t) const {
    const double fraction = (t - pieces_[piece].start) / pieces_[piece].length;
    return value_at(quartics_[piece * count() + channel], std::clamp(fraction, 0.0, 1.0));
  }

  // What the jumps of the value and of two derivatives amount to, between two stages of a step.
  double sharpness(size_t piece, size_t channel, double step) const {
    const Quartic &a = quartics_[(piece - 1) * count() + channel], &b = quartics_[piece * count() + channel];
    const double before = step / 8 / pieces_[piece - 1].length, after = step / 8 / pieces_[piece].length;
    return std::abs(b[0] - a[4]) + 4 * std::abs((b[1] - b[0]) * after - (a[4] - a[3]) * before) +
           6 * std::abs((b[2] - 2 * b[1] + b[0]) * after * after - (a[4] - 2 * a[3] + a[2]) * before * before);
  }

  std::vector<double> delays_;
  double shortest_ = INFINITY, longest_ = 0, enough_ = 0;
  std::vector<Piece> pieces_;
  std::vector<Quartic> quartics_;  // by piece, then by channel
};

}  // namespace ekmor
