"""Our decoder, two baselines and three published decoders, on the same recordings and the same terms.

Every method is fitted on a recording's training range. It then estimates the behaviour of the test range at the same
times, each time from the spikes up to that time. Its settings are chosen on the last 30% of the training range.

A method other than ours is a module with three functions:

- ``choose(training)`` gives its settings, by validation;
- ``fit(training, **settings)`` gives a model that can be pickled;
- ``decode(model, bins)`` gives ``[bins, columns]`` estimates.

Two of them run in the peers' environment, so the modules that they share import neither torch nor our package.
"""
