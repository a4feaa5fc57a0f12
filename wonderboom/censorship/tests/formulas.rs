//! The expected values are the paper's figures, as recomputed with exact arithmetic.
#![cfg(test)]

use wonderboom_censorship::{Analysis, Parameters};

const PAPER: Parameters = Parameters {
    validators: 1_000_000,
    fanout: 256,
    window: 64,
    faulty: 1.0 / 3.0,
    target: 0.998,
    yearly_reward: 2465.0,
};

fn analyze(parameters: Parameters) -> Analysis {
    Analysis::new(parameters).unwrap()
}

/// Asserts that `actual` is `expected` when it is rounded to the same number of digits.
#[track_caller]
fn assert_rounds_to(actual: f64, expected: &str) {
    let digits = expected
        .split('e')
        .next()
        .unwrap()
        .split('.')
        .nth(1)
        .unwrap()
        .len();
    let rounded = if expected.contains('e') {
        format!("{actual:.digits$e}")
    } else {
        format!("{actual:.digits$}")
    };
    assert_eq!(rounded, expected);
}

#[test]
fn committees_and_representatives() {
    let analysis = analyze(PAPER);
    assert_rounds_to(analysis.committee_supermajority_probability, "5.53e-15");
    assert_rounds_to(
        analysis.no_honest_secret_representative_probability,
        "1.4557e-5",
    );
    assert_rounds_to(
        analysis.no_honest_public_representative_probability,
        "2.32e-8",
    );
    assert_rounds_to(
        analysis.daily_representative_censorship_probability,
        "0.99878",
    );
    assert_rounds_to(analysis.daily_censored_committees, "6.71");
}

#[test]
fn the_two_lemmas() {
    let third = analyze(PAPER);
    let few = analyze(Parameters {
        faulty: 0.05,
        ..PAPER
    });
    assert_rounds_to(third.lemma_1_probability, "0.9985");
    assert_rounds_to(few.lemma_1_probability, "0.5167");
    assert_rounds_to(few.displacement_probability, "0.5475");
    assert_eq!(third.depth, 4);
    assert_rounds_to(third.inclusion_probability, "0.21070");
    assert_rounds_to(third.errata_inclusion_probability, "0.19");
    assert_rounds_to(third.uniform_draw_inclusion_probability, "0.198");
}

#[test]
fn windows_here_and_in_ethereum() {
    let analysis = analyze(Parameters {
        validators: 1 << 20,
        ..PAPER
    });
    assert_eq!(analysis.leaf_groups, 4096);
    assert_rounds_to(analysis.resilience, "0.99891");
    assert_rounds_to(analysis.ethereum_resilience, "0.88889");
    assert_rounds_to(
        analyze(Parameters {
            window: 6 * 32,
            ..PAPER
        })
        .ethereum_resilience,
        "0.99863",
    );
    // Six epochs reach the paper's rounded 0.998, and just miss 0.99891.
    assert_eq!(analysis.ethereum_smallest_epochs, Some(6));
    assert_eq!(analysis.ethereum_equivalent_epochs, Some(7));
    assert_rounds_to(
        1.0 - analysis.ethereum_resilience_with_late_inclusion,
        "2.12e-10",
    );

    let smallest = analysis.smallest_window.unwrap();
    let resilience = |window| {
        analyze(Parameters {
            window,
            ..analysis.parameters
        })
        .resilience
    };
    assert!(resilience(smallest - 1) < 0.998 && resilience(smallest) >= 0.998);
}

#[test]
fn the_yearly_loss() {
    assert_rounds_to(analyze(PAPER).yearly_loss, "182.6");
}

#[test]
fn tiny_probabilities_keep_their_digits() {
    // By exact fractions: (1 - 256/1215)^256, and 4096 times that.
    let long = analyze(Parameters {
        validators: 1 << 20,
        window: 256,
        ..PAPER
    });
    assert_rounds_to(long.window_loss_probability, "4.943520e-27");
    assert_rounds_to(long.censorship_probability, "2.024866e-23");
    // By exact binomial coefficients.
    assert_rounds_to(
        analyze(Parameters {
            faulty: 0.01,
            ..PAPER
        })
        .committee_supermajority_probability,
        "5.211065e-139",
    );
}

#[test]
fn the_extremes_give_certainties_and_no_nonsense() {
    let none = analyze(Parameters {
        faulty: 0.0,
        ..PAPER
    });
    assert_eq!(none.inclusion_probability, 1.0);
    assert_eq!(none.resilience, 1.0);
    assert_eq!(none.lemma_1_probability, 0.0);
    assert_eq!(none.smallest_window, Some(1));

    let all = analyze(Parameters {
        faulty: 1.0,
        ..PAPER
    });
    assert_eq!(all.inclusion_probability, 0.0);
    assert_eq!(all.resilience, 0.0);
    assert_eq!(all.ethereum_resilience, 0.0);
    assert_eq!(all.smallest_window, None);
    assert_eq!(all.ethereum_smallest_epochs, None);

    let certainty = analyze(Parameters {
        target: 1.0,
        ..PAPER
    });
    assert_eq!(certainty.smallest_window, None);
    for analysis in [
        none,
        all,
        analyze(Parameters {
            validators: 1,
            ..PAPER
        }),
    ] {
        assert!(!format!("{analysis:?}").contains("NaN"), "{analysis:?}");
    }
}
