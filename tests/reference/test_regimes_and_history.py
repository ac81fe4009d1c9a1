"""The references, the filter and the smoother against an independent grid, with history, gains, regimes and walls."""

import copy
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pyro
import pytest
import torch

import pyro_ppadf as ppadf
from tests.cases import double, random_parameters, random_process
from tests.reference.lattice import Line, bursting, everything, three_regimes

SILENCE = torch.zeros(0, 2, dtype=torch.float64)
GRID = {"bounds": [-5.5, 5.5], "cells": 220}


def broad_bursting():
    """Broad fields without a background, under which the true posterior is nearly Gaussian."""
    return replace(bursting(), background=0.0, width=1.0, noise=(0.5,), start_variance=0.25)


@cache
def solved(make):
    pyro.set_rng_seed(0)
    line = make()
    spikes = line.spikes()
    return line, spikes, line.solve(spikes)


def assert_within(errors, limits):
    assert (np.array(errors) <= limits).all(), errors


@pytest.mark.parametrize("make", [bursting, three_regimes, everything])
def test_the_exact_filter_is_the_independent_grid(make):
    line, spikes, truth = solved(make)
    found = ppadf.exact_filter(line.process(), spikes, line.times(), **GRID)
    assert_within(truth.errors(found, truth.filtered), (0.02, 0.002, 0.03))


@pytest.mark.parametrize("proposal", ["bootstrap", "adf"])
def test_particles_follow_every_feature_at_once(proposal):
    line, spikes, truth = solved(everything)
    found = ppadf.particle_filter(line.process(), spikes, line.times(), 4000, proposal)
    assert_within(truth.errors(found, truth.filtered), (0.2, 0.04, 0.5))


@pytest.mark.parametrize("circle", [False, True])
def test_the_references_agree_on_every_population_with_every_feature(circle):
    features = dict.fromkeys(("bursts", "covariates", "regimes", "walls", "restarts", "split"), True)
    process = random_process(random_parameters(0, 1, 1), slope=0.0, circle=circle, num_components=8, **features)
    spikes, times = process.simulate([])[1], [0.2, 0.35, 0.6]
    grid = ppadf.exact_filter(process, spikes, times, bounds=[-12, 12], cells=96 if circle else 300)
    found = ppadf.compare(process, spikes, times, 2000, proposal="adf", num_runs=2)
    for other in (found.reference, found.adf):
        assert (other.regime_probs - grid.regime_probs).abs().max() < 0.05
        assert abs(other.log_likelihood - grid.log_likelihood) < 0.3
    assert found.regime_error.shape == (3,) and "regime" in str(found)


def test_a_spike_under_a_gain_of_zero_is_impossible():
    process, spikes = Line(0.1).process(gain=([0.0, 0.05], [1.0, 0.0])), double([[0.07, 6]])
    for reference in (ppadf.exact_filter, ppadf.particle_filter):
        assert reference(process, spikes, [0.1]).log_likelihood == -math.inf


def test_history_and_gains_agree_with_the_grid():
    line, spikes, truth = solved(broad_bursting)
    assert_within(truth.errors(line.process().filter_path(spikes, line.times()), truth.filtered), (0.1, 1e-9, 1.0))
    assert_within(truth.errors(line.process().smooth_path(spikes, line.times()), truth.smoothed), (0.1, 1e-9, 1.0))


def test_three_regimes_are_filtered_and_told_apart_as_on_the_grid():
    line, spikes, truth = solved(three_regimes)
    process = line.process(num_components=8)
    assert_within(truth.errors(process.filter_path(spikes, line.times()), truth.filtered), (0.15, 0.05, 2.0))
    assert_within(truth.errors(process.smooth_path(spikes, line.times()), truth.smoothed)[1:], (0.05, 2.0))


def test_three_regimes_are_smoothed_as_on_the_grid():
    line, spikes, truth = solved(three_regimes)
    found, mass = line.process(num_components=8).smooth_path(spikes, line.times()), truth.smoothed.sum(1)
    mean = mass @ truth.points
    errors = (found.mean[:, 0].numpy() - mean) / np.sqrt(mass @ truth.points**2 - mean**2)
    assert np.sqrt(np.mean(errors**2)) < 0.1 and np.abs(errors).max() < 0.3


def test_drawn_regimes_have_the_smoothers_probabilities():
    line, spikes, _ = solved(everything)
    process = line.process(num_components=4)
    paths, regimes = process.posterior(spikes, line.times()).sample_with_regimes((3000,))
    smoothed = process.smooth_path(spikes, line.times())
    assert (torch.eye(2)[regimes].mean(0) - smoothed.regime_probs).abs().max() < 0.04
    assert ((paths.mean(0) - smoothed.mean) / smoothed.stddev).abs().max() < 0.08


def test_log_prob_under_confinement_is_that_of_the_spikes_and_the_checks_together():
    free = replace(broad_bursting(), gap=(1.0, 1.6))
    line, spikes = replace(free, walls=(0.8, 1.0, [0.5], 4.0)), free.spikes()
    joint = line.solve(spikes).log_likelihood
    assert joint < free.solve(spikes).log_likelihood + 10 * math.log(0.8)
    assert float(line.process().log_prob(spikes)) == pytest.approx(joint, abs=0.1)


def test_a_belief_does_not_leak_through_a_wall():
    arms = [side * place for side in (-1, 1) for place in np.arange(0.45, 2.1, 0.15)]
    height = 0.15 / math.sqrt(2 * math.pi * 0.01)
    free = Line(2.0, peak=0.0, start=-0.7, start_variance=0.02, decay=(0.0,), noise=(0.7,), centers=np.zeros(1))
    line = replace(free, walls=(height, 0.01, arms, 20.0))

    def beyond(model):
        weights, means, covs = model.process(num_components=8).filter_path(SILENCE, [2.0]).components
        return float((weights * torch.special.ndtr(means[..., 0] / covs[..., 0, 0].sqrt())).sum())

    truth = line.solve(SILENCE, reach=3.0, cells=300)
    leaked = truth.filtered[-1, 0, truth.points > 0].sum()
    assert beyond(free) > 0.2 and leaked < 0.01 and beyond(line) < 0.01


@pytest.mark.parametrize(("make", "slots"), [(bursting, 1), (everything, 4)])
def test_parts_of_a_trial_add_up_to_the_whole(make, slots):
    line, spikes, _ = solved(make)
    process, times = line.process(num_components=slots), line.times()
    whole = process.filter_path(spikes, times)
    cut = float(spikes[len(spikes) * 2 // 3, 0]) + 2e-4
    before, later = spikes[spikes[:, 0] <= cut], times > cut
    rest = process.prefix_condition(before, cut).filter_path(
        spikes[len(before) :] - double([cut, 0]), times[later] - cut
    )
    first = copy.copy(process)
    first.model = process.model.during(process.model.timeline.until(double(cut)))
    pieces = ppadf.filter_in_stretches(process, spikes, times, 3, tolerance=0.01)
    for part, total, rows in (
        (rest, rest.log_likelihood + first.log_prob(before), later),
        (pieces, pieces.log_likelihood, times > 0),
    ):
        gaps = ((part.mean - whole.mean[rows]) / whole.stddev[rows]).abs().max(), abs(total - whole.log_likelihood)
        assert_within(gaps, (0.02, 0.02))
        if slots > 1:
            assert (part.regime_probs - whole.regime_probs[rows]).abs().max() < 0.01
