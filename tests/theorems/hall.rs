//! Theorems 22 to 28: generalized pyramid codes.

use std::collections::HashSet;

use lrcfs::code::Construction::{GeneralizedPyramid, Glued};
use lrcfs::code::{Analysis, Code, Positions};

use crate::oracle::{Ranks, build, every_code, expands, is_generalized_pyramid, small_codes, subsets, support};

/// Theorem 22's other side: every square submatrix that has a perfect matching is invertible.
fn is_in_general_position(code: &Code, ranks: &Ranks) -> bool {
    let data = Positions::all(code.k());
    subsets(data).all(|columns| {
        let mut matched =
            subsets(ranks.all - data).filter(|rows| rows.len() == columns.len() && expands(code, columns, *rows, 0));
        matched.all(|rows| ranks.of((data - columns) | rows) == code.k())
    })
}

/// The dimension of the combinations of `parities` that are zero on the data in `zeros`.
fn freedom(code: &Code, ranks: &Ranks, parities: Positions, zeros: Positions) -> usize {
    let rest = Positions::all(code.k()) - zeros;
    parities.len() - (ranks.of(parities | rest) - rest.len())
}

/// Every `(J, I)` such that some combination with a non-zero weight on each parity of `J` eliminates exactly `I`.
///
/// A space is no union of fewer than 256 proper subspaces. So such a combination exists if and only if each further
/// zero, in a weight or in a coordinate, costs a dimension.
fn eliminations(code: &Code, ranks: &Ranks) -> Vec<(Positions, Positions)> {
    let mut found = Vec::new();
    for parities in subsets(ranks.all - Positions::all(code.k())) {
        for zeros in subsets(covered(code, parities)) {
            let costs = |fewer, more| freedom(code, ranks, fewer, more) < freedom(code, ranks, parities, zeros);
            if parities.iter().all(|parity| costs(parities - Positions::single(parity), zeros))
                && (covered(code, parities) - zeros).iter().all(|data| costs(parities, zeros | Positions::single(data)))
            {
                found.push((parities, zeros));
            }
        }
    }
    found
}

fn covered(code: &Code, parities: Positions) -> Positions {
    parities.iter().fold(Positions::default(), |covered, parity| covered | support(code, parity))
}

fn obeys_theorem_24(code: &Code) -> bool {
    eliminations(code, &Ranks::new(code)).into_iter().all(|(parities, zeros)| expands(code, zeros, parities, 1))
}

fn obeys_theorem_28(code: &Code) -> bool {
    let ranks = Ranks::new(code);
    let found = eliminations(code, &ranks).into_iter().map(|(parities, zeros)| covered(code, parities) - zeros);
    let predicted = subsets(ranks.all - Positions::all(code.k())).flat_map(|parities| {
        let allowed = subsets(covered(code, parities)).filter(move |&zeros| expands(code, zeros, parities, 1));
        allowed.map(move |zeros| covered(code, parities) - zeros)
    });
    found.collect::<HashSet<_>>() == predicted.collect()
}

fn locality_equals_degree(code: &Code) -> bool {
    let ranks = Ranks::new(code);
    (code.k()..code.n()).all(|parity| ranks.locality(parity) == Some(support(code, parity).len()))
}

#[test]
fn theorem_22_a_loss_is_correctable_exactly_when_halls_condition_holds() {
    for code in small_codes(GeneralizedPyramid, 11) {
        assert!(is_generalized_pyramid(&code, &Ranks::new(&code)), "{code:?}");
    }
}

#[test]
fn theorem_22_that_is_the_same_as_general_position() {
    let mut verdicts = HashSet::new();
    for code in every_code(3, 3, &[0, 1, 2]) {
        let ranks = Ranks::new(&code);
        let verdict = is_generalized_pyramid(&code, &ranks);
        assert_eq!(is_in_general_position(&code, &ranks), verdict, "{:?}", code.generator());
        verdicts.insert(verdict);
    }
    assert_eq!(verdicts.len(), 2);
}

#[test]
fn the_losses_survived_beyond_the_distance_are_those_that_halls_condition_predicts() {
    let cases = [(4, 2, 3, 3, 27), (6, 3, 4, 4, 180), (12, 6, 4, 4, 1568), (12, 4, 4, 5, 3875), (10, 5, 5, 5, 2751)];
    for (k, r, d, losses, survived) in cases {
        assert_eq!(Analysis::of(&build(GeneralizedPyramid, k, r, d)).survival[losses - 1].survived, survived);
    }
}

#[test]
fn theorems_24_and_28_give_the_supports_of_parity_combinations() {
    for code in small_codes(GeneralizedPyramid, 10) {
        assert!(obeys_theorem_24(&code) && obeys_theorem_28(&code), "{code:?}");
    }
}

#[test]
fn theorem_26_a_paritys_locality_is_its_degree() {
    assert!(small_codes(GeneralizedPyramid, 11).iter().all(locality_equals_degree));
}

#[test]
fn a_code_with_cheap_global_parities_fails_all_of_these() {
    let code = build(Glued, 6, 3, 4);
    assert!(!is_generalized_pyramid(&code, &Ranks::new(&code)));
    assert!(!obeys_theorem_24(&code));
    assert!(!obeys_theorem_28(&code));
    assert!(!locality_equals_degree(&code));
}
