import pytest
from magnets import CUBIC, order_job

import yuragi
from yuragi import InputError
from yuragi.errors import collect_warnings
from yuragi.models import Coupling, from_couplings


@pytest.mark.parametrize(("J", "word"), [(0.48, "far above"), (1e-21, "far below"), (0.13, None), (1e-6, None)])
def test_exchange_of_an_absurd_size_draws_a_warning(J, word):
    with collect_warnings() as warnings:
        from_couplings(CUBIC, [Coupling(("Fe", "Fe"), J, 1)], convention="bond")
    assert [word in text for text in warnings] == [True] * bool(word)


@pytest.mark.parametrize(("K", "is_absurd"), [("-0.064 eV", True), ("-0.064 meV", False)])
def test_anisotropy_of_an_absurd_size_draws_a_warning(K, is_absurd):
    result = yuragi.run(order_job(anisotropy=[{"K": K, "axis": [0, 0, 1]}]))
    assert any("Check its unit" in text for text in result.warnings) == is_absurd


@pytest.mark.parametrize("reach", [{"distance": 417}, {"shell": 10**9}])
def test_a_bond_beyond_all_reach_is_refused_before_any_search(reach):
    with pytest.raises(InputError, match="by `R`"):
        from_couplings(CUBIC, [Coupling(("Fe", "Fe"), 1e-3, **reach)], convention="bond")
