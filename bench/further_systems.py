"""Systems that had no part in tuning the search."""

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
