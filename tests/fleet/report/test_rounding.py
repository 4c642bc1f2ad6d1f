from hypothesis import example, given
from hypothesis import strategies as st
from venom_fleet.fleet.report.rounding import rounded


@given(st.floats(0.001, 99))
@example(7.40461)
@example(7.41504)
@example(0.0249996)
def test_a_shortened_figure_shows_as_the_whole_one_would(value):
    [short] = rounded([value])
    for decimals in (0, 1, 2):
        assert f"{short:.{decimals}f}" == f"{value:.{decimals}f}"


def test_figures_are_short_and_gaps_stay_gaps():
    assert rounded([7.41234567, None, float("nan"), 0.0]) == [7.412, None, None, 0.0]
