import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_rcorp as rc

import independent
from cases import CONSTANT, EXAMPLE_6, platoon

NAMES = ["<b>x</b>", r"$\nosuch$", "_hidden"]
PLOTS = {
    "graph": lambda regulator, **ax: rc.graph_plot(regulator.network, **ax),
    "poles": rc.pole_plot,
    "peaks": rc.peak_plot,
    "response": lambda regulator, **ax: rc.regulation_response(regulator, 400).plot(**ax),
    "radii": lambda regulator, **ax: rc.monte_carlo(regulator, samples=3, seed=0).plot(**ax),
}


def named():
    agents = [rc.agent(0.9, 1, 1, name=name) for name in NAMES]
    return rc.design(rc.Network(agents, rc.Graph.ring(3), CONSTANT))


@pytest.mark.parametrize("plot", PLOTS)
def test_plots_draw_on_the_given_axes_and_never_show(monkeypatch, plot):
    figure, ax = plt.subplots()
    monkeypatch.setattr(plt, "show", None)
    result = PLOTS[plot](named(), ax=ax)
    figure.canvas.draw()
    assert isinstance(result, ct.ControlPlot)
    assert result.axes[0, 0] is ax
    assert ax.has_data()
    assert plt.get_fignums() == [figure.number]


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("case", ["large", "unstable"])
def test_plots_stay_light_on_hard_cases(plot, case):
    large = case == "large"
    regulator = rc.design(platoon(rc.Graph.chain(300))) if large else rc.paper.example_4().regulator
    if not large and plot == "response":
        regulator = rc.Regulator(EXAMPLE_6, [-9 * K for K in rc.design(EXAMPLE_6).gains])
    result = PLOTS[plot](regulator)
    result.figure.canvas.draw()
    assert all(len(ax.lines) + len(ax.texts) < 100 for ax in result.figure.axes)


def test_the_drawn_data_is_right():
    regulator = rc.design(EXAMPLE_6)
    lines = {line.get_label(): line for line in rc.pole_plot(regulator).lines[0, 0]}
    drawn = lines["closed-loop poles"].get_xydata() @ [1, 1j]
    assert_allclose(np.poly(drawn), np.poly(regulator.closed_loop().A), atol=1e-9)
    frequencies, gains = rc.peak_plot(regulator).lines[0, 0][1].get_data()
    assert_allclose(
        gains, np.abs(independent.transfers(regulator, 1, np.exp(1j * frequencies))).ravel()
    )
    response = rc.regulation_response(regulator, 50)
    result = response.plot()
    assert_allclose(result.lines[0, 0][2].get_ydata(), response.outputs[2, 0])
    assert result.axes[1, 0].get_yscale() == "log"


def test_names_stay_plain_text():
    regulator = named()
    legend = rc.regulation_response(regulator, 5).plot().axes[0, 0].get_legend()
    texts = [text.get_text().strip().replace("\\$", "$") for text in legend.get_texts()]
    assert texts[:3] == NAMES
    for thing in (regulator, regulator.network):
        assert "&lt;b&gt;x" in thing._repr_html_()
        assert NAMES[0] not in thing._repr_html_()
        assert NAMES[0] in repr(thing)


def test_every_result_shows_as_a_table():
    regulator = named()
    network = regulator.network
    for thing in (
        *(network.graph, network.exosystem, rc.check_conditions(network), regulator.certificate),
        *(rc.gain_sets(regulator), rc.robustness_margin(regulator)),
        *(rc.monte_carlo(regulator, samples=2), rc.regulation_response(regulator, 3)),
    ):
        assert "<td" in thing._repr_html_()
        assert 2 <= len(repr(thing).splitlines()) <= 12
