//! The analysis reads the matrix: it agrees with brute force, and finds fault with codes that deserve it.

use lrcfs::code::Construction::{GeneralizedPyramid, Pyramid};
use lrcfs::code::{Analysis, Code};

use crate::oracle::{Ranks, all_small_codes, build, every_code, is_generalized_pyramid, subsets};

#[test]
fn it_agrees_with_brute_force_on_good_and_bad_codes() {
    for code in all_small_codes(10).into_iter().chain(every_code(3, 3, &[0, 1, 2])) {
        let (analysis, ranks) = (Analysis::of(&code), Ranks::new(&code));
        let context = format!("{code:?} {:?}", code.generator());
        assert_eq!(analysis.distance, ranks.distance()..=ranks.distance(), "{context}");
        assert_eq!(analysis.meets_hall, Some(is_generalized_pyramid(&code, &ranks)), "{context}");
        for (position, locality) in analysis.localities.iter().enumerate() {
            let expected = ranks.locality(position).map(|reads| (reads, true));
            assert_eq!(locality.map(|locality| (locality.reads, locality.exact)), expected, "{context}");
        }
        for size in &analysis.survival {
            let losses = || subsets(ranks.all).filter(|lost| lost.len() == size.losses);
            let expected = (losses().filter(|&lost| ranks.corrects(lost)).count(), losses().count(), false);
            assert_eq!((size.survived as usize, size.tried as usize, size.sampled), expected, "{context}");
        }
    }
}

#[test]
fn it_does_not_believe_the_parameters() {
    let good = build(GeneralizedPyramid, 6, 3, 4);
    let mut generator = good.generator().to_vec();
    // The last global parity no longer covers the first data position.
    generator[9 * 6] = 0;
    let bad = Code::from_parts(GeneralizedPyramid, good.params(), generator, good.groups().to_vec()).unwrap();
    let (good, bad) = (Analysis::of(&good), Analysis::of(&bad));
    assert_eq!((good.distance, good.length_bound, good.canonical), (4..=4, Some(10), true));
    assert_eq!((bad.distance, bad.length_bound, bad.canonical), (3..=3, Some(9), false));
    assert_eq!((good.global_locality_bound, bad.global_locality_bound), (Some(5), None));
    assert!(bad.survival[2].share() < 1.0);
}

#[test]
fn an_optimal_code_can_still_fail_to_be_canonical() {
    let uneven = Analysis::of(&build(Pyramid, 5, 3, 4));
    assert!(!uneven.canonical && uneven.length_bound == Some(9));
}

#[test]
fn it_samples_a_long_code_and_says_so() {
    let analysis = Analysis::of(&build(Pyramid, 52, 8, 7));
    assert_eq!(*analysis.distance.end(), 7);
    assert!(!analysis.survival[0].sampled);
    let last = analysis.survival.last().unwrap();
    assert!(last.sampled && 0.0 < last.share() && last.share() < 1.0);
    assert!(analysis.survival.is_sorted_by(|a, b| a.share() >= b.share()));
}
