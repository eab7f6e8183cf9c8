import pytest
from matplotlib.mathtext import MathTextParser

import jaxrecon as rc
from jaxrecon._report import tex
from jaxrecon._system.parser import parse


@pytest.mark.parametrize(
    "text, expected",
    [
        ("y0*K_s", r"y_{0}\,K_{s}"),
        ("alpha*β", r"\alpha\,{\beta}"),
        ("hare*lynx**2", r"\text{hare} \cdot {\text{lynx}}^{2}"),
        ("a - (b + c)", r"a - \left(b + c\right)"),
        ("a*-b", r"a\,\left(-b\right)"),
        ("(a*b)**2", r"{\left(a\,b\right)}^{2}"),
        ("x*2e-7", r"x \cdot 2 \times 10^{-7}"),
        ("s/(K + s)", r"\frac{s}{K + s}"),
        ("sqrt(abs(x)) + log(x)", r"\sqrt{\left|x\right|} + \ln\left(x\right)"),
        ("`café au lait`", r"\text{café au lait}"),
        ("`cost_$ 5%`", r"{\text{cost}\_\$\text{ 5}\%}"),
        ("`CO₂ in µg`", r"{\text{CO}{}_{2}\text{ in }{\mu}\text{g}}"),
        (r"`\input{x}`", r"{{\backslash}\text{input}\{\text{x}\}}"),
    ],
)
def test_expressions(text, expected):
    assert tex.expression(parse(text)) == expected
    MathTextParser("path").parse(f"${expected}$")


def test_latex_has_the_equations_and_then_the_parameters():
    model = rc.Model.from_equations({"x": "v", "v": "-k*x"}, parameters={"k": 1.23456e-8})
    assert model.to_latex(digits=3).splitlines() == [
        r"\begin{aligned}",
        r"x' &= v \\",
        r"v' &= -k\,x \\",
        r"k &= 1.23 \times 10^{-8}",
        r"\end{aligned}",
    ]
    with pytest.raises(ValueError, match="digits"):
        model.to_latex(digits=0)


def test_a_notebook_gets_maths_a_table_and_the_verdict(best):
    text = best._repr_markdown_()
    assert r"- (0.0379 \pm 0.0065)\,\text{hare} \cdot \text{lynx}" in text
    assert "| hare&#91;hare&#42;lynx&#93; | -0.0379 | 0.0065 | -0.0510 to -0.0247 |" in text
    assert text.count("$$") == 2 and text.endswith("Ok. The fit converged.")
