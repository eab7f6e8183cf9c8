"""Laws beyond polynomials, and systems that are measured only in part.

Those in the lists that end in `HELD_OUT` have had no part in setting any constant of the search.
"""

from .systems import system

LAWS = [
    system("enzyme with a leak", "-2.2*x/(0.8 + x) - 0.15*x", 6, (0.7,), (3,), (9,)),
    system("positive feedback", "0.1 + 2*x**3/(1.7 + x**3) - 0.8*x", 9, (0.1,), (1.1,), (4.5,)),
    system("von Bertalanffy growth", "1.5*x**(2/3) - 0.5*x", 30, (0.1,), (6,), (70,)),
    system(
        "two tanks", "0.3 - 0.4*sqrt(x); 0.4*sqrt(x) - 0.25*sqrt(y)", 18, (4, 0.2), (0.1, 4), (2, 2)
    ),
    system(
        "Holling's third type",
        "x*(1 - x/9) - 1.3*x**2*y/(4 + x**2); 0.6*x**2*y/(4 + x**2) - 0.3*y",
        25,
        (8, 0.3),
        (0.5, 2),
        (4, 4),
    ),
    system(
        "driven Duffing", "y; -0.25*y - x**3 + 0.6*sin(1.1*t)", 20, (1.5, 0), (0, 0), (-0.5, 1.2)
    ),
    system("Josephson junction", "y; 0.7 - 0.45*y - 1.1*sin(x)", 12, (0, 0), (-2, 2.5), (2.8, -1)),
    system("competitive inhibition", "-3*x/(1 + x + 2*y); -0.25*y", 10, (6, 0.3), (4, 4), (1.5, 2)),
    system("seasonal growth", "0.9*x - 0.1*x**2 + 0.5*x*sin(2*t)", 12, (0.3,), (4,), (15,)),
    system("soft friction", "y; -3*x - 0.7*tanh(4*y)", 7, (2.5, 0), (0, 3), (-1, 0)),
]
LAWS_HELD_OUT = [
    system("receptor binding", "1.8/(1 + x**2) - 0.35*x", 8, (0.05,), (2.8,), (6,)),
    system("Richards growth", "0.8*x - 0.2*x**1.5", 16, (0.1,), (4,), (40,)),
    system("Toda spring", "y; 1.5*exp(-x) - 1.5 - 0.15*y", 14, (2.5, 0), (-1.4, 0), (0, 1)),
    system(
        "gene and repressor",
        "5/(1 + y**3) - 0.9*x; 0.8*x - 0.5*y",
        10,
        (0, 0),
        (4, 0.3),
        (0.2, 3.5),
    ),
    system("sloshing", "y; -1.6*x - 0.35*y*abs(y) - 0.1*y", 12, (4, 0), (0, -3), (1, 0)),
    system(
        "two-step pathway",
        "0.5 - 1.4*x/(0.6 + x); 1.4*x/(0.6 + x) - 0.9*y/(1.2 + y)",
        12,
        (5, 0),
        (0.05, 4),
        (2, 1.5),
    ),
    system(
        "coupled phases",
        "1.3 + 0.6*sin(y - x); 0.9 + 0.4*sin(x - y)",
        6,
        (0, 3),
        (2, -0.5),
        (0.3, -3.2),
    ),
    system(
        "tumour and drug",
        "0.6*x - 0.15*x*log(x) - 0.4*x*y; -0.3*y",
        20,
        (1, 0.2),
        (40, 3),
        (120, 1),
    ),
    system(
        "driven pendulum", "y; -2*sin(x) - 0.4*y + 0.7*cos(0.9*t)", 16, (2.6, 0), (0, 0), (-1, -2)
    ),
    system(
        "Beddington's predator",
        "1.1*x - 0.12*x**2 - 2*x*y/(1 + x + 0.7*y); 1.1*x*y/(1 + x + 0.7*y) - 0.4*y",
        22,
        (8, 0.4),
        (0.6, 3),
        (3, 6),
    ),
]

# Each with the components that are measured. The last start is kept to judge a model by.
HIDDEN = [
    (system("hard spring", "y; -x - 0.8*x**3 - 0.12*y", 16, (2, 0), (0, 1), (-1.3, 0.5)), "x"),
    (
        system(
            "predator alone", "0.9*x - 0.45*x*y; 0.3*x*y - 0.7*y", 22, (4, 1), (1.5, 1.5), (3, 3)
        ),
        "y",
    ),
    (system("drag", "y; -2.5*x - 0.3*y*abs(y)", 12, (3, 0), (0, -2), (-2, 1)), "x"),
    (
        system(
            "Sel'kov's product",
            "-x + 0.08*y + x**2*y; 0.6 - 0.08*y - x**2*y",
            30,
            (1.5, 0.4),
            (0.2, 2.4),
            (0.8, 1),
        ),
        "x",
    ),
    (
        system(
            "third link of a chain",
            "-1.2*x; 1.2*x - 0.5*y; 0.5*y - 0.2*z",
            20,
            (8, 0, 0),
            (0, 5, 3),
            (4, 1, 1),
        ),
        "xz",
    ),
    (
        system(
            "Rössler without y",
            "-y - z; x + 0.2*y; 0.2 + x*z - 3*z",
            16,
            (3, -2, 0.2),
            (-1, 4, 1),
            (1, -4, 0.1),
        ),
        "xz",
    ),
]
HIDDEN_HELD_OUT = [
    (system("Rayleigh's reed", "y; 0.9*y - 0.4*y**3 - 1.5*x", 18, (0.1, 0), (3, 0), (-1, 1)), "x"),
    (
        system(
            "protein without its message", "1.5 - 0.7*x; 2*x - 0.3*y", 16, (0, 0), (9, 4), (4, 20)
        ),
        "y",
    ),
    (
        system(
            "prey with a capacity",
            "x - 0.1*x**2 - 0.5*x*y; 0.25*x*y - 0.55*y",
            30,
            (8, 0.3),
            (1, 3),
            (5, 2),
        ),
        "x",
    ),
    (system("tilted pendulum", "y; 0.5 - 3*sin(x) - 0.3*y", 12, (2.6, 0), (-2, 0), (1, 2)), "x"),
    (
        system(
            "epidemic with waning",
            "-0.9*x*y + 0.1*z; 0.9*x*y - 0.3*y; 0.3*y - 0.1*z",
            45,
            (1.2, 0.01, 0),
            (0.7, 0.1, 0.1),
            (0.9, 0.05, 0.2),
        ),
        "yz",
    ),
    (
        system(
            "Lorenz without z",
            "10*(y - x); 28*x - y - x*z; x*y - 8*z/3",
            3,
            (-6, 7, 25),
            (4, 8, 14),
            (2, 3, 22),
        ),
        "xy",
    ),
]
