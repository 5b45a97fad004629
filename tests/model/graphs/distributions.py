"""Every distribution that PyMC exports, with parameters made from a real m and a positive s."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

S = np.array([[1.0, 0.3, 0.1], [0.3, 2.0, -0.2], [0.1, -0.2, 1.5]])
RING = np.roll(np.eye(4, dtype=int), 1, axis=0) + np.roll(np.eye(4, dtype=int), -1, axis=0)
V = np.array([0.5, -1.0, 2.0])
REALS, POSITIVES, SHARES, COUNTS = [-1.2, 0.4, 2.0], [0.3, 1.1, 2.5], [0.2, 0.55, 0.9], [0, 1, 3]
ROWS, SIMPLEX = [REALS, POSITIVES], [0.2, 0.3, 0.5]


def p(m):
    return pm.math.sigmoid(m)


def start(shape=None):
    return pm.Normal.dist(0, 2, shape=shape)


# From a name to its arguments, and to a value.
DISTRIBUTIONS = {
    "AR": (lambda m, s: dict(rho=[m], sigma=s, init_dist=start(), shape=3), REALS),
    "AsymmetricLaplace": (lambda m, s: dict(kappa=s, mu=m, b=s), REALS),
    "Bernoulli": (lambda m, s: dict(logit_p=m * V + s), [0, 1, 1]),
    "Beta": (lambda m, s: dict(mu=p(m), nu=5 * s), SHARES),
    "BetaBinomial": (lambda m, s: dict(alpha=s, beta=p(m), n=5), COUNTS),
    "Binomial": (lambda m, s: dict(n=5, p=pm.math.invprobit(m * s)), COUNTS),
    "CAR": (lambda m, s: dict(mu=m * np.ones(4), W=RING, alpha=p(m), tau=s), [*REALS, 0.1]),
    "Categorical": (lambda m, s: dict(logit_p=m * V * s), [0, 2, 1]),
    "Cauchy": (lambda m, s: dict(alpha=m, beta=s), REALS),
    "Censored": (lambda m, s: dict(dist=pm.Normal.dist(m, s), lower=-1.2, upper=2.0), REALS),
    "ChiSquared": (lambda m, s: dict(nu=s), POSITIVES),
    "CustomDist": (None, REALS),
    "DiracDelta": (lambda m, s: dict(c=1), [1, 1]),
    "Dirichlet": (lambda m, s: dict(a=s * pt.exp(m * V)), SIMPLEX),
    "DirichletMultinomial": (lambda m, s: dict(n=4, a=s * pt.exp(m * V)), COUNTS),
    "DiscreteUniform": (lambda m, s: dict(lower=0, upper=4), COUNTS),
    "DiscreteWeibull": (lambda m, s: dict(q=p(m), beta=s), [1, 2, 3]),
    "EulerMaruyama": (
        lambda m, s: dict(
            dt=0.1, sde_fn=lambda x, a, b: (a * x, b), sde_pars=(m, s), init_dist=start(), shape=3
        ),
        REALS,
    ),
    "ExGaussian": (lambda m, s: dict(mu=m, sigma=s, nu=s), REALS),
    "Exponential": (lambda m, s: dict(lam=s), POSITIVES),
    "Flat": (lambda m, s: {}, REALS),
    "GARCH11": (
        lambda m, s: dict(omega=s, alpha_1=p(m) / 2, beta_1=0.2, initial_vol=1.0, shape=3),
        REALS,
    ),
    "Gamma": (lambda m, s: dict(alpha=s, beta=p(m)), POSITIVES),
    "GaussianRandomWalk": (lambda m, s: dict(mu=m, sigma=s, init_dist=start(), steps=2), REALS),
    "Geometric": (lambda m, s: dict(p=p(m)), [1, 2, 4]),
    "Gumbel": (lambda m, s: dict(mu=m, beta=s), REALS),
    "HalfCauchy": (lambda m, s: dict(beta=s), POSITIVES),
    "HalfFlat": (lambda m, s: {}, POSITIVES),
    "HalfNormal": (lambda m, s: dict(sigma=s), POSITIVES),
    "HalfStudentT": (lambda m, s: dict(nu=3 * s, sigma=p(m)), POSITIVES),
    "HurdleGamma": (lambda m, s: dict(psi=p(m), alpha=s, beta=2), [0, 1.1, 2.5]),
    "HurdleLogNormal": (lambda m, s: dict(psi=p(m), mu=m, sigma=s), [0, 1.1, 2.5]),
    "HurdleNegativeBinomial": (lambda m, s: dict(psi=p(m), mu=s, alpha=2), COUNTS),
    "HurdlePoisson": (lambda m, s: dict(psi=p(m), mu=s), COUNTS),
    "HyperGeometric": (lambda m, s: dict(N=12, k=5, n=4), COUNTS),
    "ICAR": (lambda m, s: dict(W=RING, sigma=s), [0.1, -0.3, 0.25, -0.04]),
    "Interpolated": (
        lambda m, s: dict(x_points=np.linspace(-3, 3, 5), pdf_points=np.array([1, 2, 4, 2, 1.0])),
        REALS,
    ),
    "InverseGamma": (lambda m, s: dict(alpha=3 * s, beta=p(m)), POSITIVES),
    "KroneckerNormal": (
        lambda m, s: dict(mu=m * np.ones(6), covs=[s * S, S[:2, :2]]),
        [*REALS, *SHARES],
    ),
    "Kumaraswamy": (lambda m, s: dict(a=s, b=1 + p(m)), SHARES),
    "LKJCholeskyCov": (
        lambda m, s: dict(n=3, eta=2, sd_dist=pm.HalfNormal.dist(s), compute_corr=False),
        [1.0, 0.2, 0.8, -0.3, 0.1, 1.4],
    ),
    "LKJCorr": (lambda m, s: dict(n=3, eta=2), None),
    "Laplace": (lambda m, s: dict(mu=m, b=s), REALS),
    "LogNormal": (lambda m, s: dict(mu=m, sigma=s), POSITIVES),
    "Logistic": (lambda m, s: dict(mu=m, s=s), REALS),
    "LogitNormal": (lambda m, s: dict(mu=m, sigma=s), SHARES),
    "MatrixNormal": (
        lambda m, s: dict(mu=m * np.ones((2, 3)), rowcov=s * S[:2, :2], colcov=S),
        ROWS,
    ),
    "Mixture": (
        lambda m, s: dict(w=[p(m), 1 - p(m)], comp_dists=[pm.Normal.dist(m, s), start()]),
        REALS,
    ),
    "Moyal": (lambda m, s: dict(mu=m, sigma=s), REALS),
    "Multinomial": (lambda m, s: dict(n=4, p=pm.math.softmax(m * V * s, axis=-1)), COUNTS),
    "MvGaussianRandomWalk": (
        lambda m, s: dict(mu=m * V, cov=s * S, init_dist=pm.MvNormal.dist(V, S), steps=1),
        ROWS,
    ),
    "MvNormal": (lambda m, s: dict(mu=m * V, tau=S + s * np.eye(3)), ROWS),
    "MvStudentT": (lambda m, s: dict(nu=4 * s, mu=m * V, scale=S + s * np.eye(3)), ROWS),
    "MvStudentTRandomWalk": (
        lambda m, s: dict(nu=5, mu=m * V, scale=s * S, init_dist=pm.MvNormal.dist(V, S), steps=1),
        ROWS,
    ),
    "NegativeBinomial": (lambda m, s: dict(mu=pt.exp(m), alpha=s), COUNTS),
    "Normal": (lambda m, s: dict(mu=m**3, sigma=s), REALS),
    "NormalMixture": (lambda m, s: dict(w=SIMPLEX, mu=m * V, sigma=s), REALS),
    "OrderedLogistic": (lambda m, s: dict(eta=m * V, cutpoints=pt.stack([-s, 0, s])), COUNTS),
    "OrderedMultinomial": (lambda m, s: dict(eta=m, cutpoints=pt.stack([-s, s]), n=4), COUNTS),
    "OrderedProbit": (lambda m, s: dict(eta=m * V, cutpoints=pt.stack([-s, 0, s])), COUNTS),
    "Pareto": (lambda m, s: dict(alpha=s, m=p(m) / 4), POSITIVES),
    "Poisson": (lambda m, s: dict(mu=s * pt.exp(m)), COUNTS),
    "PolyaGamma": (lambda m, s: dict(h=s, z=m), SHARES),
    "RandomWalk": (
        lambda m, s: dict(init_dist=start(), innovation_dist=pm.Laplace.dist(m, s), steps=2),
        REALS,
    ),
    "Rice": (lambda m, s: dict(nu=p(m), sigma=s), POSITIVES),
    "SkewNormal": (lambda m, s: dict(mu=m, sigma=s, alpha=m), REALS),
    "SkewStudentT": (lambda m, s: dict(a=2 * s, b=3, mu=m, sigma=s), REALS),
    "StickBreakingWeights": (lambda m, s: dict(alpha=s, K=2), SIMPLEX),
    "StudentT": (lambda m, s: dict(nu=4 * s, mu=m, sigma=s), REALS),
    "Triangular": (lambda m, s: dict(lower=-2 - s, c=m, upper=3 + s), REALS),
    "Truncated": (lambda m, s: dict(dist=pm.Logistic.dist(m, s), lower=-2, upper=3), REALS),
    "TruncatedNormal": (lambda m, s: dict(mu=m, sigma=s, lower=-2, upper=3), REALS),
    "Uniform": (lambda m, s: dict(lower=-2 - s, upper=2 + s), REALS),
    "VonMises": (lambda m, s: dict(mu=m, kappa=s), REALS),
    "Wald": (lambda m, s: dict(mu=pt.exp(m), lam=s), POSITIVES),
    "Weibull": (lambda m, s: dict(alpha=s, beta=pt.exp(m)), POSITIVES),
    "Wishart": (lambda m, s: dict(nu=5, V=s * S), S),
    "ZeroInflatedBinomial": (lambda m, s: dict(psi=p(m), n=5, p=p(s)), COUNTS),
    "ZeroInflatedNegativeBinomial": (lambda m, s: dict(psi=p(m), mu=s, alpha=2), COUNTS),
    "ZeroInflatedPoisson": (lambda m, s: dict(psi=p(m), mu=s), COUNTS),
    "ZeroSumNormal": (lambda m, s: dict(sigma=s, shape=3), [-1.0, 0.25, 0.75]),
}
# Base classes, other names for the above, and a likelihood that is itself random.
NO_DENSITY_OF_THEIR_OWN = {
    "Continuous",
    "Discrete",
    "Distribution",
    "SymbolicRandomVariable",
    "DensityDist",
    "Lognormal",
    "WishartBartlett",
    "Simulator",
}


def add(name, label, m, s, observed=False):
    make, value = DISTRIBUTIONS[name]
    options = {"observed": np.array(value)} if observed else {}
    if name == "CustomDist":
        return pm.CustomDist(label, m, s, logp=lambda y, m, s: -s * pt.cosh(y - m), **options)
    return getattr(pm, name)(label, **make(m, s), **options)
