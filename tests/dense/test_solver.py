import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from sblmri import InvalidInputError, nmse
from sblmri.solvers.dense.posterior import Posterior
from sblmri.solvers.dense.problem import DenseSystem
from sblmri.solvers.dense.solver import solve
from sblmri.solvers.dense.subset import best_subset

METHODS = ["sbl", "sa-sbl-nsl", "sa-sbl-sl"]
PRIOR = [0, 1, 2, 3, 20, 21]


def normal(rng, shape, is_complex):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def problem(seed=0, rows=30, size=50, noise=0.0, complex_matrix=False, complex_x=False):
    """Six non-zeros, of which `PRIOR` holds four."""
    rng = np.random.default_rng(seed)
    matrix, values = normal(rng, (rows, size), complex_matrix), normal(rng, 6, complex_x)
    x = np.pad(values + values / abs(values), (0, size - 6))
    return matrix, x, matrix @ x + noise * normal(rng, rows, complex_matrix or complex_x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("complex_matrix", "complex_x"), [(False, False), (False, True), (True, True)])
def test_without_noise_the_tuned_path_gives_the_printed_answer(method, complex_matrix, complex_x):
    matrix, x, y = problem(complex_matrix=complex_matrix, complex_x=complex_x)
    tuned, printed = (solve(matrix, y, PRIOR, method=method, as_printed=choice) for choice in (False, True))
    assert nmse(tuned.mean, x) < 1e-15
    assert nmse(tuned.mean, printed.mean) < 1e-10
    assert tuned.converged
    assert not tuned.underdetermined
    assert np.flatnonzero(tuned.support).tolist() == np.flatnonzero(printed.support).tolist() == list(range(6))
    np.testing.assert_allclose(tuned.b[:4], printed.b[:4], rtol=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise_std", [None, 0.1])
def test_with_noise_the_tuned_path_is_at_least_as_accurate_as_the_printed_one(method, noise_std):
    errors = []
    for seed in range(4):
        matrix, x, y = problem(seed, noise=0.1)
        tuned, printed = (
            solve(matrix, y, PRIOR, method=method, noise_std=noise_std, as_printed=choice) for choice in (False, True)
        )
        errors.append([nmse(tuned.mean, x), nmse(printed.mean, x)])
        assert nmse(tuned.mean, printed.mean) < 5e-3
    tuned_error, printed_error = np.mean(errors, axis=0)
    assert tuned_error <= printed_error


@pytest.mark.parametrize("is_complex", [False, True])
def test_where_nothing_is_pruned_both_paths_reach_one_posterior(is_complex):
    matrix, _, y = problem(size=6, noise=0.5, complex_matrix=is_complex)
    tuned, printed = (solve(matrix, y, [0, 1], noise_std=0.5, as_printed=choice) for choice in (False, True))
    for name, tolerance in (("mean", 1e-3), ("variances", 1e-3), ("b", 1e-2)):
        np.testing.assert_allclose(getattr(tuned, name), getattr(printed, name), rtol=tolerance)


@pytest.mark.parametrize("shape", [(7, 12), (12, 7), (200, 230), (230, 200)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_both_cholesky_forms_equal_the_printed_inverse(shape, is_complex):
    rng = np.random.default_rng(0)
    matrix, y, prior = normal(rng, shape, is_complex), normal(rng, shape[0], is_complex), rng.uniform(1, 2, shape[1])
    covariance = np.linalg.inv(matrix.conj().T @ matrix / 0.3 + np.diag(1 / prior))
    mean = covariance @ matrix.conj().T @ y / 0.3
    posterior = Posterior(matrix.T, y, prior, 0.3)
    diagonal, factor = posterior.covariance()
    product = factor.conj().T @ factor
    np.testing.assert_allclose(product if diagonal is None else np.diag(diagonal) - product, covariance, atol=1e-9)
    np.testing.assert_allclose(posterior.mean, mean, atol=1e-9)
    np.testing.assert_allclose(posterior.variances, covariance.diagonal().real)
    np.testing.assert_allclose(posterior.residual, y - matrix @ mean, atol=1e-9)
    assert posterior.spare == pytest.approx(shape[0] - posterior.determined.sum())


def test_full_damping_is_the_printed_update():
    matrix, _, y = problem()
    scaled = DenseSystem(matrix, y, np.isin(np.arange(50), PRIOR), "sa-sbl-nsl")
    posterior = Posterior(scaled.atoms, scaled.y, np.ones(50), 0.01)
    np.testing.assert_allclose(scaled.updated(posterior, 1), posterior.mean**2 + posterior.variances + scaled.prior)


def test_b_is_learned_large_on_the_right_part_of_p_and_small_on_the_wrong_part():
    matrix, _, y = problem()
    b = solve(matrix, y, PRIOR).b
    assert b[:4].min() > 1e6 * b[20:22].max()


@pytest.mark.parametrize(("rows", "is_complex"), [(40, False), (40, True), (120, False)])
def test_the_noise_level_is_learned(rows, is_complex):
    matrix, x, y = problem(rows=rows, noise=0.05, complex_x=is_complex)
    solution = solve(matrix, y)
    assert solution.noise_std == pytest.approx(np.std(y - matrix @ x), rel=0.25)
    assert np.mean(abs(solution.mean - x)[:6] ** 2 / solution.variances[:6]) == pytest.approx(1.5, abs=1.3)


@given(st.floats(-9, 9), st.floats(-9, 9), st.sampled_from([0, 0.1]))
def test_the_answer_does_not_depend_on_the_scale(x_exponent, matrix_exponent, noise):
    matrix, _, y = problem(noise=noise)
    unit, gain = 10**x_exponent, 10**matrix_exponent
    plain, scaled = solve(matrix, y, PRIOR), solve(gain * matrix, gain * unit * y, PRIOR)
    assert nmse(scaled.mean / unit, plain.mean) < 1e-15
    assert nmse(scaled.variances / unit**2, plain.variances) < 1e-6
    assert scaled.noise_std / gain / unit == pytest.approx(plain.noise_std, rel=1e-3)
    np.testing.assert_array_equal(scaled.support, plain.support)


@pytest.mark.parametrize("shape", [(30, 50), (150, 500)])
def test_tiny_coefficients_are_found_beside_large_ones(shape):
    matrix, x, _ = problem(0, *shape)
    x[3:6] *= 1e-4
    assert nmse(solve(matrix, matrix @ x).mean, x) < 1e-15


@pytest.mark.parametrize("rows", [50, 51, 90])
def test_enough_measurements_recover_an_x_that_is_not_sparse(rows):
    matrix = problem(rows=rows)[0]
    x = np.random.default_rng(1).standard_normal(50)
    solution = solve(matrix, matrix @ x)
    assert nmse(solution.mean, x) < 1e-12
    assert not solution.underdetermined


def test_repeated_rows_and_empty_rows_and_columns_do_no_harm():
    matrix, x, _ = problem()
    matrix = np.vstack([matrix, matrix, np.zeros((3, 50))])
    matrix[:, 40] = 0
    assert nmse(solve(matrix, matrix @ x).mean, x) < 1e-12
    few = np.tile(matrix[:8], (8, 1))
    assert solve(few, few @ x).underdetermined


@given(st.integers(1, 6), st.integers(1, 6), st.sampled_from(METHODS), st.randoms(use_true_random=False))
def test_degenerate_little_problems_get_a_finite_answer(rows, size, method, random):
    values = np.array([random.choice([0, 1, 1, -2, 1e6]) for _ in range(rows * (size + 1))]).reshape(rows, -1)
    values[0, 0] = 1
    solution = solve(values[:, :-1], values[:, -1], [0], method=method)
    assert np.isfinite([*solution.mean, *solution.variances, *solution.b, solution.noise_std]).all()


@pytest.mark.parametrize("as_printed", [False, True])
def test_zero_measurements_give_zero(as_printed):
    solution = solve(problem()[0], np.zeros(30), PRIOR, as_printed=as_printed)
    assert not np.any([solution.mean, solution.variances, solution.support])


def test_a_mask_and_indices_name_the_same_support():
    matrix, _, y = problem(noise=0.1)
    mask = np.isin(np.arange(50), PRIOR)
    for prior in (mask, mask.astype(int), set(PRIOR), np.array(PRIOR, float)):
        np.testing.assert_array_equal(solve(matrix, y, prior).b, solve(matrix, y, PRIOR).b)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("matrix", np.zeros((30, 50))),
        ("matrix", np.ones(30)),
        ("y", np.ones(29)),
        ("y", np.full(30, np.nan)),
        ("prior_support", [50]),
        ("prior_support", [True, False]),
        ("prior_support", {1, "a"}),
        ("method", "lasso"),
        ("method", np.array(METHODS)),
        ("as_printed", "no"),
        ("noise_std", 0),
        ("noise_std", "low"),
    ],
)
def test_bad_input_is_named(field, value):
    matrix, _, y = problem()
    with pytest.raises(InvalidInputError) as error:
        solve(**{"matrix": matrix, "y": y, field: value})
    assert error.value.field == field


def test_a_wrong_type_is_told_what_to_pass():
    matrix, _, y = problem()
    with pytest.raises(InvalidInputError, match=r"toarray\(\).*got csr_array"):
        solve(csr_array(matrix), y)
    with pytest.raises(InvalidInputError, match=r"Solution's support, got Solution"):
        solve(matrix, y, solve(matrix, y))


@pytest.mark.parametrize("rows", [60, 90])
def test_noise_through_an_ill_conditioned_matrix_is_not_amplified(rows):
    errors = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        left, _, right = np.linalg.svd(rng.standard_normal((rows, 100)), full_matrices=False)
        matrix, x = left * np.geomspace(1, 1e-6, rows) @ right, np.zeros(100)
        x[rng.choice(100, 4, replace=False)] = rng.choice([-1, 1], 4)
        y = matrix @ x + 1e-3 * np.std(matrix @ x) * rng.standard_normal(rows)
        errors.append(nmse(solve(matrix, y).mean, x))
    assert max(errors) < 1
    assert np.median(errors) < 1e-4


def large_problem(is_complex, weakest=1.0):
    """Large enough for single precision to be tried. The matrix's singular values fall from one to `weakest`."""
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(normal(rng, (200, 340), is_complex), full_matrices=False)
    matrix, x = left * np.geomspace(1, weakest, 200) @ right, np.zeros(340)
    x[rng.choice(340, 60, replace=False)] = rng.standard_normal(60)
    return matrix, x, matrix @ x


@pytest.mark.parametrize("is_complex", [False, True])
def test_single_precision_steers_like_double_or_declines(is_complex):
    variance = np.geomspace(0.01, 10, 340)
    kind, harsh = (
        DenseSystem(matrix, y, np.zeros(340, bool), "sbl")
        for matrix, _, y in (large_problem(is_complex, weakest) for weakest in (0.3, 1e-5))
    )
    exact, rough = Posterior(kind.atoms, kind.y, variance, kind.floor), kind.rough_posterior(variance, kind.floor)
    np.testing.assert_allclose(kind.updated(rough, 1), kind.updated(exact, 1), rtol=1e-3)
    assert harsh.rough_posterior(variance, harsh.floor) is None


@pytest.mark.parametrize("weakest", [1, 1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_large_problem_is_solved_to_double_precision(is_complex, weakest):
    matrix, x, y = large_problem(is_complex, weakest)
    solution = solve(matrix, y)
    np.testing.assert_array_equal(solution.support, x != 0)
    assert np.sum(abs(solution.mean - x) ** 2) < 1e-16 * np.sum(x**2)


def test_nsl_recovers_a_large_problem_whose_weakest_coefficient_is_found_last():
    rng = np.random.default_rng(37)
    matrix, x = rng.standard_normal((200, 340)), np.pad(rng.standard_normal(60), (0, 280))
    solution = solve(matrix, matrix @ x, np.r_[:20, 60:130], method="sa-sbl-nsl")
    assert nmse(solution.mean, x) < 1e-12
    assert not solution.underdetermined


@pytest.mark.parametrize("method", METHODS)
def test_an_exact_subset_holds_no_zeros(method):
    matrix, _, y = problem()
    system = DenseSystem(matrix, y, np.isin(np.arange(50), PRIOR), method)
    subset = best_subset(system, np.r_[0, 30, 1, 2, 31, 3, 4, 32, 5, 6:30], 30, 0)
    assert subset.exact
    assert subset.members.tolist() == list(range(6))


def test_a_column_that_the_support_can_stand_in_for_makes_the_answer_doubtful():
    matrix, _, y = problem()
    matrix[:, 40] = matrix[:, 0] + matrix[:, 1]
    solution = solve(matrix, y, PRIOR)
    assert solution.underdetermined
    assert np.flatnonzero(solution.variances > 1e-3).tolist() == [0, 1, 40]
