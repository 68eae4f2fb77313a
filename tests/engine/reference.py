"""Algorithm 1 as the paper writes it, with Kronecker products and explicit inverses. Slow on purpose."""

import numpy as np
from scipy.linalg import block_diag

from brsl_engine.algorithm1 import constants


class Reference:
    """The intercept has a flat prior, so the window is centred on its weighted mean."""

    def __init__(self, terms, outputs, rules, candidates, settling_steps=constants.SETTLING_STEPS):
        self.rules, self.size = rules, candidates
        self.p, self.m = terms.shape[1], outputs.shape[1]
        rows = np.hstack([terms, outputs])
        self.centre, self.scale = rows.mean(0), rows.std(0, ddof=1)
        self.rows = list((rows - self.centre) / self.scale)
        self.groups = [list(range(self.m))] if rules.shared else [[q] for q in range(self.m)]
        self.precision, self.local = np.ones((2, len(self.groups), self.p))
        self.overall = np.ones(len(self.groups))
        self.support = [[] for _ in self.groups]
        self.candidates = [list(range(candidates)) for _ in self.groups]
        self.noise = np.eye(self.m)
        for _ in range(settling_steps):
            self.step()

    def predict(self, terms):
        psi = (terms - self.centre[: self.p]) / self.scale[: self.p] - self.average[: self.p]
        phi = np.kron(np.eye(self.m), psi)
        variance = np.diag(phi @ self.covariance @ phi.T + self.noise * (1 + 1 / self.total))
        mean = self.average[self.p :] + psi @ self.mean
        return self.centre[self.p :] + self.scale[self.p :] * mean, self.scale[self.p :] * np.sqrt(variance)

    def learn(self, terms, outputs):
        self.rows.append((np.append(terms, outputs) - self.centre) / self.scale)
        self.step()

    def coefficients(self):
        """The sparse projection, in raw units, [terms, outputs]."""
        projected = np.zeros_like(self.mean)
        for group, support in zip(self.groups, self.support, strict=True):
            projected[np.ix_(support, group)] = self.mean[np.ix_(support, group)]
        return projected * self.scale[self.p :] / self.scale[: self.p, None]

    def step(self):
        self.solve()
        variance = np.diag(self.covariance).reshape(self.m, self.p).T
        for index, group in enumerate(self.groups):
            square, trace = (self.mean[:, group] ** 2).sum(1), variance[:, group].sum(1)
            self.refresh_shrinkage(index, square + trace)
            self.select(index, np.sqrt(square / (trace + 1e-12)))
            self.refresh_candidates(index)

    def solve(self):
        rules, p = self.rules, self.p
        window = np.array(self.rows[-rules.window :])
        weights = rules.forgetting ** np.arange(len(window))[::-1]
        self.total, self.average = weights.sum(), np.average(window, 0, weights)
        psi, y = np.hsplit(window - self.average, [p])
        gram, cross = psi.T @ (weights[:, None] * psi), psi.T @ (weights[:, None] * y)
        inverse = np.linalg.inv(self.noise)
        owners = [0 if rules.shared else q for q in range(self.m)]
        selection = block_diag(*(np.eye(p)[:, self.candidates[g]] for g in owners))
        self.selection, self.prior = selection, selection.T @ self.precision[owners].ravel()
        self.likelihood = selection.T @ np.kron(inverse, gram) @ selection
        self.vector = selection.T @ (cross @ inverse).ravel("F")
        information = self.likelihood + np.diag(self.prior)
        self.shift = max(0, rules.information_floor - np.linalg.eigvalsh(information)[0])
        covariance = np.linalg.inv(information + self.shift * np.eye(len(information)))
        self.covariance = selection @ covariance @ selection.T
        self.mean = (selection @ covariance @ self.vector).reshape(self.m, p).T
        self.residuals = y - psi @ self.mean
        noise = self.residuals.T @ (weights[:, None] * self.residuals) / self.total + 1e-9 * np.eye(self.m)
        self.noise = noise if rules.full_noise else np.diag(np.diag(noise))

    def refresh_shrinkage(self, g, moment):
        c, n = self.candidates[g], len(self.groups[g])
        self.local[g, c] = (n + 1) / 2 / (1 / (1 + self.local[g, c]) + self.overall[g] * moment[c] / 2)
        self.overall[g] = (
            (len(c) * n + 1) / 2 / (1 / (1 + self.overall[g]) + self.local[g, c] @ moment[c] / 2)
        )
        target = np.clip(
            self.overall[g] * self.local[g, c], constants.LEAST_PRECISION, constants.MOST_PRECISION
        )
        self.precision[g, c] = (1 - constants.DAMPING) * self.precision[g, c] + constants.DAMPING * target

    def select(self, g, score):
        rules = self.rules
        passing = [
            j
            for j in self.candidates[g]
            if score[j] >= constants.SCORE_TO_ENTER
            or (j in self.support[g] and score[j] >= constants.SCORE_TO_STAY)
        ]
        self.support[g] = sorted(sorted(passing, key=lambda j: -score[j])[: rules.support_limit])

    def refresh_candidates(self, g):
        recent = min(constants.RESIDUAL_ROWS, self.rules.window)
        psi = np.array(self.rows[-recent:])[:, : self.p]
        products = psi.T @ self.residuals[-recent:, self.groups[g]]
        relevance = np.linalg.norm(products, axis=1) / (np.linalg.norm(psi, axis=0) + 1e-12)
        others = sorted((j for j in range(self.p) if j not in self.support[g]), key=lambda j: -relevance[j])
        self.candidates[g] = sorted(self.support[g] + others[: self.size - len(self.support[g])])
