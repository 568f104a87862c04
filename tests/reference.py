"""The algorithms as plain NumPy loops, written from the maths. Each is a generator that is sent gradients."""

import itertools

import numpy as np


def boa(prior, cautious=False):
    prior = np.asarray(prior, float) / np.sum(prior)
    complexity = np.log(1 / np.minimum(prior, 0.5))
    R, V, E = np.zeros((3, len(prior)))
    weights = prior

    def eta():
        with np.errstate(divide="ignore"):
            return np.minimum(2 / (3 * E), np.sqrt(complexity / V))

    while True:
        grad = yield weights
        if np.ptp(grad) == 0:
            continue
        r = weights @ grad - grad
        old, old_eta_e = E, eta() * E if E.any() else 2 / 3
        E = np.maximum(E, np.abs(r))
        E = np.full_like(E, E.max()) if cautious else np.maximum(E, np.abs(r).max() / 8)
        if cautious and np.ptp(old) == 0:
            r = r * old / E
            R += r - (old_eta_e / old * r**2 if old.any() else 0)
        else:
            R += r - old_eta_e / E * r**2
        V += r**2
        potential = prior * np.exp(eta() * R)
        cautious = cautious or potential.sum() > 4
        weights = potential * eta() / np.sum(potential * eta())


def eg(prior, rate=1.0):
    weights = prior = np.asarray(prior, float) / np.sum(prior)
    total, squares = 0, 0
    while True:
        grad = yield weights
        total, squares = total + grad, squares + np.abs(grad).max() ** 2
        if squares:
            weights = prior * np.exp(-rate * np.sqrt(np.log(max(len(prior), 2)) / squares) * total)
            weights /= weights.sum()


def ball(learner, center, radius):
    directions = np.vstack([np.eye(len(center)), -np.eye(len(center))])
    mixer = learner(np.ones(len(directions)))
    weights = next(mixer)
    while True:
        grad = yield weights @ (center + radius * directions)
        weights = mixer.send(radius * directions @ grad)


def rda(dim, gamma, rho, lam):
    w, total = np.zeros(dim), 0
    for t in itertools.count(1):
        total = total + (yield w)
        g, threshold = total / t, lam + gamma * rho / np.sqrt(t)
        w = np.where(np.abs(g) <= threshold, 0, -np.sqrt(t) / gamma * (g - threshold * np.sign(g)))


def truncate(theta, d0):
    kept = np.argsort(-np.abs(theta), kind="stable")[: int(d0)]
    return np.where(np.isin(np.arange(len(theta)), kept), theta, 0)


def saew(learner, a, b, dim, d0, alpha, U, B, delta):
    """Algorithm 2, with the proof's argmin over s >= 1. It yields (theta hat, tilde, bar, the smallest epsilon, i)."""
    epsilons, averages = [U], [np.zeros(dim)]
    for i in itertools.count():
        subroutine = ball(learner, truncate(averages[-1], d0), U * 2 ** (-i / 2))
        theta, played, squares = next(subroutine), [], 0
        while epsilons[-1] > U * 2 ** (-(i + 1) / 2):
            best = 1 + np.argmin(epsilons[1:]) if len(epsilons) > 1 else 0
            grad = yield theta, averages[best], averages[-1], epsilons[best], i
            played.append(theta)
            squares += np.abs(grad).max() ** 2
            logs = np.log(1 + np.log(len(played) / 2) / 2) - np.log(delta / (i + 2) ** 2)
            error = (a + np.sqrt(2) * np.sqrt(logs)) * np.sqrt(squares) + (b + 1 / 2 + logs) * B
            epsilons.append(2 * np.sqrt(2 * d0 * U * 2 ** (-i / 2) / (alpha * len(played)) * error))
            averages.append(np.mean(played, axis=0))
            theta = subroutine.send(grad)


def outputs(algorithm, grads):
    """What the algorithm yields after each gradient."""
    next(algorithm)
    return [algorithm.send(grad) for grad in grads]
