//! Theorem 17: codes in which every position belongs to a group of `r + 1`.

use super::search::search;
use crate::code::checks::Checks;
use crate::code::losses::{Budget, Demand};
use crate::code::{Params, Positions, gf};

const SEED: u64 = 17;
const POLYNOMIAL_DRAWS: usize = 2000;

/// Takes the global checks from a Reed-Solomon code where it can, and searches for them otherwise.
pub(super) fn uniform(params: Params, budget: &mut Budget) -> Option<Checks> {
    let groups = layout(params);
    let count = params.n() / (params.r + 1);
    let Some(places) = places(params, count) else {
        let checks = Checks::new(groups, params.n() - params.k - count);
        return search(checks, Positions::all(params.n()), 0, Demand::Any(params.d - 1), budget);
    };
    // The local checks add up to x⁰. With x¹ to x^(d − 2) at distinct places, any d − 1 columns are independent.
    let mut checks = Checks::new(groups, params.d - 2);
    for (members, places) in checks.members().to_vec().into_iter().zip(places) {
        for (member, place) in members.iter().zip(places) {
            for (power, value) in checks.point_mut(member).iter_mut().enumerate() {
                *value = gf::pow(place, power + 1);
            }
        }
    }
    Some(checks)
}

/// Data fills the groups `r` at a time. Then comes a parity for each group, and then those that fill the gaps.
fn layout(params: Params) -> Vec<Option<u8>> {
    let (Params { k, r, .. }, count) = (params, params.n() / (params.r + 1));
    let slots = |range: std::ops::Range<usize>| range.map(move |slot| slot / r);
    slots(0..k).chain(0..count).chain(slots(k..count * r)).map(|group| Some(group as u8)).collect()
}

/// `r + 1` distinct field elements for each of `count` groups, such that the checks leave room for `k` data.
///
/// With more groups than the data needs, there is one check too many for each extra group. They become redundant if
/// some polynomial of degree `r + 1` is constant on every group, since its powers are then sums of local checks.
fn places(params: Params, count: usize) -> Option<Vec<Vec<u8>>> {
    let size = params.r + 1;
    if count == params.data_groups() {
        return Some((0..count).map(|group| (0..size).map(|i| gf::exp(group * size + i)).collect()).collect());
    }
    let mut random = fastrand::Rng::with_seed(SEED);
    let mut elements: Vec<u8> = (0..=255).collect();
    let (doublings, odd) = (size.trailing_zeros(), size >> size.trailing_zeros());
    (0..POLYNOMIAL_DRAWS).find_map(|_| {
        random.shuffle(&mut elements);
        let mut level_sets = vec![Vec::new(); 256];
        for x in 0..=255 {
            // y(y + a) is two-to-one, and a power that divides 255 is many-to-one. Other degrees need luck.
            let y = elements.iter().rev().take(doublings as usize).fold(x, |y, a| gf::mul(y, y ^ a));
            let value = match 255 % odd {
                0 => gf::pow(y ^ elements[0], odd),
                _ => elements[..odd].iter().fold(1, |product, root| gf::mul(product, y ^ root)),
            };
            level_sets[value as usize].push(x);
        }
        level_sets.retain(|set| set.len() == size);
        level_sets.truncate(count);
        (level_sets.len() == count).then_some(level_sets)
    })
}
