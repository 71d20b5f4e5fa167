"""What several families use. Nothing here imports a family.

`weighted_sample` is the result that carries a sample, `survivors` selects among equal particles,
`moves` has the Metropolis steps, `laws` reads scipy.stats laws, and `arguments` checks levels.
"""
