"""Systems for judging the parts of the search. docs/benchmarks.md says which charges saw them."""

from .systems import system

POLYNOMIALS = [
    system("tank with an inflow", "3 - 0.25*x", 14, (1,), (30,)),
    system("recombination with a source", "2 - 0.08*x**2", 6, (0.2,), (14,)),
    system("rumour", "1.4*x*(1 - x) - 0.35*x", 8, (0.02,), (1,)),
    system("cubic autocatalysis", "x**2*(3 - x)", 2.5, (0.3,), (4,)),
    system("radiative cooling", "0.5 - 0.006*x**4", 5, (0.5,), (5.5,)),
    system("two compartments", "-0.9*x + 0.3*y; 0.6*x - 0.3*y", 10, (10, 0), (2, 6)),
    system("message and protein", "2 - 0.7*x; 5*x - 0.25*y", 14, (0.1, 1), (7, 20)),
    system("arms race", "1 - 0.9*x + 0.6*y; 0.5*x - 0.7*y", 9, (0.2, 5), (6, 0.5)),
    system("binding", "-0.8*x*y + 0.2; -0.8*x*y + 0.5 - 0.3*y", 8, (3, 1), (0.5, 4)),
    system("endemic", "0.1 - 0.1*x - 2.5*x*y; 2.5*x*y - 0.6*y", 25, (0.95, 0.02), (0.5, 0.2)),
    system("Goodwin's wages", "x*(0.9*y - 0.7); y*(0.5 - 0.8*x)", 22, (0.9, 0.9), (0.3, 0.5)),
    system("grazed lawn", "1.5 - 0.2*x - 0.4*x*y; 0.15*x*y - 0.35*y", 22, (7, 0.2), (1, 3)),
    system(
        "phytoplankton", "x*(0.9 - 0.3*x - 0.5*y); y*(0.6 - 0.1*x - 0.6*y)", 14, (0.1, 0.1), (4, 2)
    ),
    system("Helmholtz", "y; -0.15*y - x + 0.3*x**2", 18, (1.8, 0), (-0.5, 1.2)),
    system("softening spring", "y; -0.2*y - 2*x + 0.25*x**3", 14, (2.3, 0), (0, -1.5)),
    system("cubic damping", "y; -1.5*x - 0.3*y**3", 16, (2, 0), (0, 0.8)),
    system("Takens", "y; -0.5 + x**2 - 0.3*y + 0.2*x*y", 14, (0.4, 0), (-1.2, 0.2)),
    system("fold and Hopf", "0.4*x - x*y; x**2 - 0.5*y", 18, (0.05, 0), (1.4, 1)),
    system("depleted substrate", "x**2*y - x; 1.3 - x**2*y - 0.3*y", 18, (1.5, 1.5), (1, 3)),
    system("enzyme", "-2*x*(1 - y) + 0.5*y; 2*x*(1 - y) - 1.5*y", 5, (3, 0), (1, 0.9)),
    system(
        "two prey",
        "x*(0.8 - 0.5*z); y*(0.5 - 0.3*z); z*(0.3*x + 0.2*y - 0.7)",
        18,
        (1, 2, 0.6),
        (3, 0.5, 2),
    ),
    system("Rikitake", "-x + y*z; -y + x*(z - 2); 1 - x*y", 12, (1, 0, 0.5), (-1, 1, 3)),
    system("Genesio", "y; z; -x - 1.1*y - 0.45*z + x**2", 22, (0.2, 0.1, 0), (-0.1, 0.3, 0.2)),
    system(
        "laser", "2 - x - x*y; 3*x*y - 3*y - y*z; 0.5*y - 0.4*z", 12, (0.2, 0.1, 0), (3, 0.5, 2)
    ),
]

LAWS = [
    system("ethanol", "-1.6*x/(0.8 + x)", 6, (6,), (2,), (4,)),
    system("evaporating drop", "0.2 - 0.7*sqrt(x)", 6, (5,), (0.01,), (2,)),
    system("firefly", "0.6 - 1.5*sin(x)", 5, (2.5,), (-2.5,), (-1,)),
    system("self-repression", "4/(1 + (x/1.5)**3) - 0.5*x", 4, (0.05,), (7,), (4,)),
    system("diode discharge", "0.1 - 0.1*exp(1.2*x)", 8, (3,), (-1.5,), (1.5,)),
    system("rolling ship", "y; -2*sin(x) - 0.3*y", 12, (2.4, 0), (0, 2), (-1, -1)),
    system("induced gene", "-0.4*x; 3*x**2/(4 + x**2) - 0.6*y", 10, (8, 0), (3, 2), (5, 5)),
    system(
        "fed grazer", "0.8 - 1.5*y*x/(2 + x); y*x/(2 + x) - 0.4*y", 22, (5, 0.2), (0.3, 3), (8, 2)
    ),
]

# Linear but for one function that acts on two components.
FLUXES = [
    system("fed batch", "0.5 - 2*x*y/(3 + x); 0.7*x*y/(3 + x) - 0.15*y", 25, (10, 0.1), (2, 1.5)),
    system("saturable absorption", "-3*x/(2 + x); 3*x/(2 + x) - 0.5*y", 7, (12, 0.2), (4, 3)),
    system(
        "crowded vectors", "1 - 0.2*x - 1.5*x*y/(2 + y); 1.5*x*y/(2 + y) - y", 14, (6, 0.05), (1, 3)
    ),
    system(
        "blocked synthesis",
        "2 - 0.3*x - 3*x/(1 + y**2); 3*x/(1 + y**2) - 0.8*y",
        12,
        (0.2, 0.1),
        (6, 4),
    ),
    system("weir", "0.6 - 0.3*x**1.5; 0.3*x**1.5 - 0.25*y", 12, (7, 0.2), (0.2, 6)),
    system("kinase", "0.4*y - 4*x**2/(9 + x**2); 4*x**2/(9 + x**2) - 0.7*y", 14, (10, 0.3), (2, 6)),
    system(
        "defended prey",
        "0.5*x - 2*x*y/(1 + x**2/9); 0.6*x*y/(1 + x**2/9) - 0.5*y",
        25,
        (1.5, 0.1),
        (0.6, 0.5),
    ),
    system(
        "self-heating",
        "1 - 0.5*x - 0.1*x*exp(y); 0.1*x*exp(y) - 0.3*y",
        14,
        (3, 0.3),
        (0.5, 2.5),
    ),
]

# The first run begins near the limit cycle, where a wave in time can stand in for a term.
CYCLES = [
    system(
        "sheared Hopf",
        "x - y - (x**2 + y**2)*(x - y/2); x + y - (x**2 + y**2)*(y + x/2)",
        36,
        (0.8, 0.3),
        (0.2, 0),
    ),
    system("hard excitation", "y; -x + y*(-0.2 + 1.2*x**2 - 0.4*x**4)", 18, (2.2, 0), (1.3, 0)),
    system("clock pendulum", "y; -2*sin(x) + 0.4*y*(1 - x**2)", 16, (1.8, 0), (0.4, 0)),
    system(
        "Holling and Tanner",
        "x*(1 - x/7) - 6*x*y/(7*(1 + x)); 0.2*y*(1 - y/(2*x))",
        70,
        (4, 2.2),
        (1, 1),
    ),
    system(
        "two neurons",
        "-x + 1.6*tanh(x) - 2*tanh(y); -y + 2*tanh(x) + 1.6*tanh(y)",
        16,
        (1.5, 0),
        (0.3, 0.1),
    ),
    system("negative resistance", "y; -x - 0.5*y + tanh(1.5*y)", 19, (2.2, 0), (0.3, 0)),
]
