//! Theorems 5 to 17: how short a code can be, what the shortest look like, and how local their parities are.

use std::sync::LazyLock;

use lrcfs::code::Construction::{Glued, ParityLocal, Pyramid, Uniform};
use lrcfs::code::{Analysis, Code, Params, Positions};

use crate::oracle::{Ranks, all_small_codes, build, every_code, small_codes, subsets, support, with_parities};

/// A code with its true distance and the true locality of its data.
struct Measured {
    code: Code,
    ranks: Ranks,
    params: Params,
}

impl Measured {
    /// `None` if some data position cannot be repaired at all.
    fn new(code: Code) -> Option<Self> {
        let ranks = Ranks::new(&code);
        let r = (0..code.k()).try_fold(0, |most, data| Some(ranks.locality(data)?.max(most)))?;
        Some(Self { params: Params { k: code.k(), r, d: ranks.distance() }, code, ranks })
    }

    /// The conditions of Theorem 7.
    fn is_regular(&self) -> bool {
        let Params { k, r, .. } = self.params;
        self.params.n() == self.code.n() && k % r == 0 && r < k
    }

    /// The minimal dependencies among at most `r + 1` positions.
    fn short_dependencies(&self) -> Vec<Positions> {
        let is_independent = |set: Positions| self.ranks.of(set) == set.len();
        let is_minimal = |set: Positions| set.iter().all(|position| is_independent(set - Positions::single(position)));
        subsets(self.ranks.all)
            .filter(|&set| set.len() <= self.params.r + 1 && !is_independent(set) && is_minimal(set))
            .collect()
    }

    fn has_disjoint_full_groups(&self) -> bool {
        let groups = self.short_dependencies();
        let covered = groups.iter().fold(Positions::default(), |covered, &group| covered | group);
        covered.len() == groups.len() * (self.params.r + 1)
    }

    fn parity_localities(&self) -> Vec<usize> {
        let mut all: Vec<usize> = (self.code.k()..self.code.n()).map(|p| self.ranks.locality(p).unwrap()).collect();
        all.sort_unstable();
        all
    }
}

/// Our own codes, and every code of some tiny shapes over a few coefficients, good or bad.
static CODES: LazyLock<Vec<Measured>> = LazyLock::new(|| {
    let tiny = [every_code(2, 4, &[0, 1, 2]), every_code(3, 3, &[0, 1, 2]), every_code(4, 4, &[0, 1])];
    all_small_codes(11).into_iter().chain(tiny.into_iter().flatten()).filter_map(Measured::new).collect()
});

fn regular_codes(condition: fn(Params) -> bool) -> Vec<&'static Measured> {
    let codes: Vec<_> = CODES.iter().filter(|code| code.is_regular() && condition(code.params)).collect();
    assert!(codes.len() >= 10);
    codes
}

#[test]
fn theorem_5_no_code_is_shorter_than_the_bound() {
    assert!(CODES.iter().all(|measured| measured.code.n() >= measured.params.n()));
    assert!(CODES.iter().any(|measured| measured.code.n() > measured.params.n()));
}

#[test]
fn theorem_5_every_construction_meets_the_bound() {
    for code in all_small_codes(11) {
        let (k, r, d) = (code.k(), code.r(), code.d());
        assert_eq!(code.n(), k + k.div_ceil(r) + d - 2);
        let measured = Measured::new(code).unwrap();
        assert!(measured.params.d == d && measured.params.r <= r, "{:?}", measured.code);
    }
}

#[test]
fn theorem_7_groups_are_disjoint_and_have_r_plus_1_members() {
    for measured in regular_codes(|_| true) {
        assert!(measured.has_disjoint_full_groups(), "{:?}", measured.code.generator());
    }
    let overlapping = Measured::new(with_parities(&[[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]])).unwrap();
    assert!(!overlapping.is_regular() && !overlapping.has_disjoint_full_groups());
    assert!(!Measured::new(build(Pyramid, 5, 3, 3)).unwrap().has_disjoint_full_groups());
}

#[test]
fn theorem_9_codes_of_small_distance_are_canonical() {
    for Measured { code, params, .. } in regular_codes(|Params { r, d, .. }| d < r + 3) {
        let supports = (params.k..code.n()).map(|parity| support(code, parity));
        let (global, local): (Vec<_>, Vec<_>) = supports.partition(|support| support.len() == params.k);
        assert_eq!(global.len(), params.d - 2);
        assert!(local.iter().all(|support| support.len() == params.r));
        assert!((0..params.k).all(|data| local.iter().filter(|support| support.contains(data)).count() == 1));
        assert!(Analysis::of(code).canonical, "{:?}", code.generator());
    }
}

#[test]
fn corollary_10_some_parity_is_not_local() {
    for measured in regular_codes(|Params { r, d, .. }| 2 < d && d < r + 3) {
        assert!(measured.parity_localities().last().unwrap() > &measured.params.r, "{:?}", measured.code);
    }
    // The corollary needs r < k, which the paper leaves out: Reed-Solomon meets its other conditions.
    assert_eq!(Measured::new(build(Pyramid, 3, 3, 4)).unwrap().parity_localities(), [3, 3, 3]);
    // It ends at d = r + 3.
    assert_eq!(Measured::new(build(Uniform, 4, 2, 5)).unwrap().parity_localities(), [2; 5]);
}

#[test]
fn theorem_11_bounds_the_locality_of_the_parities() {
    for measured in regular_codes(|Params { r, d, .. }| 2 < d && d < r + 3) {
        let (Params { k, r, d }, localities) = (measured.params, measured.parity_localities());
        let bound = k - (k / r - 1) * (d - 3);
        assert!(localities[..k / r].iter().all(|&locality| locality == r), "{:?}", measured.code);
        assert!(localities[k / r..].iter().all(|&locality| locality >= bound), "{:?}", measured.code);
        assert_eq!(Analysis::of(&measured.code).global_locality_bound, Some(bound));
    }
}

#[test]
fn theorems_15_and_16_meet_that_bound() {
    for code in small_codes(ParityLocal, 13).into_iter().chain(small_codes(Glued, 13)) {
        let Params { k, r, d } = code.params();
        let expected = [vec![r; k / r], vec![k - (k / r - 1) * (d - 3); d - 2]].concat();
        let measured = Measured::new(code).unwrap();
        assert_eq!((measured.params, measured.parity_localities()), (Params { k, r, d }, expected));
    }
}

#[test]
fn theorem_17_every_position_is_local() {
    for code in small_codes(Uniform, 12) {
        let ranks = Ranks::new(&code);
        assert_eq!(ranks.distance(), code.d(), "{code:?}");
        for position in 0..code.n() {
            assert!(ranks.locality(position).unwrap() <= code.r(), "{code:?}");
            assert_eq!(code.repair_set(position).unwrap().len(), code.r(), "{code:?}");
        }
    }
}
