// The kernels' working copies of tensors: aligned, and padded with zeros to whole panels.
#pragma once

#include <algorithm>
#include <vector>

#include "cpu/parallel.h"
#include "cpu/simd.h"

namespace memtorch {

class Buffer {
 public:
  explicit Buffer(int64_t size) : lines_(divide_up(size, 16)) {}
  float* data() { return reinterpret_cast<float*>(lines_.data()); }
  const float* data() const { return reinterpret_cast<const float*>(lines_.data()); }

 private:
  struct alignas(64) CacheLine {
    float values[16];
  };
  std::vector<CacheLine> lines_;
};

// Row after row: the states of a layer, one row per sample.
class Rows {
 public:
  // An odd number of panels per row keeps the rows out of each other's cache sets.
  Rows(int64_t rows, int64_t columns)
      : columns(columns), stride((divide_up(columns, kPanel) | 1) * kPanel), data_(rows * stride) {}

  float* operator[](int64_t row) { return data_.data() + row * stride; }
  const float* operator[](int64_t row) const { return data_.data() + row * stride; }
  void set(int64_t row, const float* from) { std::copy_n(from, columns, (*this)[row]); }
  void get(int64_t row, float* to) const { std::copy_n((*this)[row], columns, to); }

  const int64_t columns, stride;

 private:
  Buffer data_;
};

// Panel after panel: a weight matrix, or its transpose.
class Panels {
 public:
  Panels(int64_t tensor_rows, int64_t tensor_columns, bool transposed)
      : rows(transposed ? tensor_columns : tensor_rows),
        columns(transposed ? tensor_rows : tensor_columns),
        count(divide_up(columns, kPanel)),
        per_row(transposed ? 1 : columns),
        per_column(transposed ? rows : 1),
        data_(count * rows * kPanel) {}

  float* operator[](int64_t panel) { return data_.data() + panel * rows * kPanel; }
  const float* operator[](int64_t panel) const { return data_.data() + panel * rows * kPanel; }
  PanelView view() const { return {data_.data(), rows, columns}; }

  // Calls visit(element, its index in the tensor) for every element, in parallel.
  template <class Visit>
  void for_each(Visit visit) {
    constexpr int64_t kBand = 16;  // rows; a transpose then uses up each cache line that it touches
    parallel_for(count, [&](int64_t begin, int64_t end) {
      for (int64_t panel = begin; panel < end; ++panel) {
        const int64_t first = panel * kPanel, width = std::min(kPanel, columns - first);
        for (int64_t band = 0; band < rows; band += kBand) {
          for (int64_t c = 0; c < width; ++c) {
            for (int64_t r = band; r < std::min(band + kBand, rows); ++r) {
              visit((*this)[panel][r * kPanel + c], r * per_row + (first + c) * per_column);
            }
          }
        }
      }
    });
  }

  void fill(const float* tensor) {
    for_each([=](float& element, int64_t index) { element = tensor[index]; });
  }

  const int64_t rows, columns, count;
  const int64_t per_row, per_column;  // strides in the tensor

 private:
  Buffer data_;
};

class Sparse {
 public:
  // Keeps the non-zero values of element(row, column).
  template <class Element>
  void assign(int64_t rows, int64_t columns, Element element) {
    start_.resize(rows + 1);
    if (std::ssize(entries_) < rows * columns) entries_.resize(rows * columns);
    int64_t size = 0;
    for (int64_t row = 0; row < rows; ++row) {
      for (int32_t column = 0; column < columns; ++column) {
        const float value = element(row, column);
        entries_[size] = {column, value};
        size += value != 0;
      }
      start_[row + 1] = size;
    }
  }

  SparseView view() const { return {start_.data(), entries_.data(), std::ssize(start_) - 1}; }

 private:
  std::vector<int64_t> start_{0};
  std::vector<SparseView::Entry> entries_;
};

}  // namespace memtorch
