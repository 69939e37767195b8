// The kernels by name. This file is compiled once for each instruction set.
#include "alias.h"
#include "call.h"
#include "cholesky.h"
#include "draws.h"
#include "gram.h"
#include "inclusion.h"
#include "ordering.h"
#include "products.h"
#include "rejection.h"
#include "row_sketches.h"
#include "scores.h"
#include "shares.h"
#include "signs.h"
#include "solve.h"
#include "solve_pullback.h"
#include "sparse_extremes.h"
#include "sparse_gram.h"
#include "sparse_rows.h"
#include "sparse_sign.h"
#include "spectrum.h"
#include "subsets.h"
#include "threefry.h"
#include "whitening.h"

namespace jaxsketch {
namespace {

struct Kernel {
  std::string_view name;
  void (*run)(const Call&);
};

template <typename T>
constexpr Kernel kernels[] = {
    {"alias_table", alias_table<T>},
    {"as_rows", as_rows<T>},
    {"ascending", ascending},
    {"bernoulli_rows", bernoulli_rows<T>},
    {"cap_chances", cap_chances<T>},
    {"distinct_rows", uniform_rows<true>},
    {"distortion", distortion<T>},
    {"drawn_grams", drawn_grams<T>},
    {"eigenvalues_between", eigenvalues_between<T>},
    {"exact_shares", exact_shares<T>},
    {"extreme_eigenvalues", extreme_eigenvalues<T>},
    {"first_above", first_above},
    {"first_true", first_true},
    {"gram", gram<T>},
    {"improved", improved<T>},
    {"largest_ratio", largest_ratio<T>},
    {"lay_out", lay_out<T>},
    {"less_product", less_product<T>},
    {"null_basis", null_basis<T>},
    {"open_chances", open_chances<T>},
    {"or_uniform", or_uniform<T>},
    {"orthonormal_basis", orthonormal_basis<T>},
    {"over_roots", over_roots<T>},
    {"pivotal_rows", pivotal_rows<T>},
    {"rows_by_rejection", rows_by_rejection<T>},
    {"rows_by_table", rows_by_table<T>},
    {"scaled_scores", scaled_scores<T>},
    {"scores", scores<T>},
    {"scores_pullback", scores_pullback<T>},
    {"set_apart", set_apart<T>},
    {"shares", shares<T>},
    {"signed_sums", signed_sums<T>},
    {"solve", solve<T>},
    {"solve_positive_definite", solve_positive_definite<T>},
    {"solve_pullback", solve_pullback<T>},
    {"sparse_extremes", sparse_extremes<T>},
    {"sparse_gram", sparse_gram<T>},
    {"sparse_product", sparse_product<T>},
    {"sparse_row_norms", sparse_row_norms<T>},
    {"sparse_sign_buckets", sparse_sign_buckets},
    {"sparse_sign_of_dense", sparse_sign_of_dense<T>},
    {"sparse_sign_of_sparse", sparse_sign_of_sparse<T>},
    {"sparse_transposed_product", sparse_transposed_product<T>},
    {"squared_row_norms", squared_row_norms<T>},
    {"threefry_blocks", threefry_blocks},
    {"transformed", transformed<T>},
    {"uniform_rows", uniform_rows<false>},
    {"volume_rows", volume_rows<T>},
    {"whiten", whiten<T>},
    {"without_repeats", without_repeats},
};

}  // namespace

void run_kernel(std::string_view name, const Call& call) {
  const bool doubles = call.operands.at(0).type == Type::float64;
  for (const Kernel& kernel : doubles ? kernels<double> : kernels<float>) {
    if (kernel.name != name) continue;
    kernel.run(call);
    return;
  }
  throw std::invalid_argument("there is no such kernel");
}

}  // namespace jaxsketch
