from thundertok.lm.extending.report import ends_in_a_loop


def test_a_loop_is_one_stretch_three_times_at_the_end():
    assert ends_in_a_loop(b"At the end of the end of the end of the")
    assert not ends_in_a_loop(b"At the end of the day")
