//! The codes laid out as a pyramid: `k` data positions, a local parity for each group, then `d − 2` global parities.

use super::search::search;
use crate::code::checks::Checks;
use crate::code::losses::{Budget, Demand};
use crate::code::{Params, Positions, gf};

/// Starts from an MDS code of distance `d`, and replaces its parity of all ones by one XOR for each group.
pub(super) fn plain(params: Params) -> Checks {
    with_global_rows(params, |row, data| cauchy(params.d, row, data))
}

/// Theorem 16: every group uses the same `[r + 3, r, 4]` code, and shares its last two parities with the others.
pub(super) fn glued(params: Params) -> Checks {
    with_global_rows(params, |row, data| cauchy(params.d, row, data % params.r))
}

/// The supports of the pyramid code, with coefficients in general position (Theorem 22).
pub(super) fn generalized(params: Params, budget: &mut Budget) -> Option<Checks> {
    let mut checks = plain(params);
    // In these cases each minor that must be invertible reduces to one of the Cauchy matrix.
    if params.d <= 3 || params.r == params.k || params.r == 1 {
        return Some(checks);
    }
    if params.d == 4 {
        // Rows α and α² need differences of α never to repeat across groups. So each group takes its α from its own
        // multiple of a subfield. Where those run out, the search replaces the points that clash.
        let subfield_step = if params.data_groups() <= 17 { 17 } else { 85 };
        for (group, members) in checks.members().to_vec().into_iter().enumerate() {
            for (index, data) in (members & Positions::all(params.k)).iter().enumerate() {
                let alpha = gf::exp(group + subfield_step * index);
                checks.point_mut(data).copy_from_slice(&[alpha, gf::mul(alpha, alpha)]);
            }
        }
    }
    let data = Positions::all(params.k);
    search(checks, data, 0, Demand::Hall, budget)
}

/// Theorem 15: the first global check skips `d − 2` members of every group, and the others are generic.
///
/// The paper makes that check all ones and the local coefficients distinct. Scaling each position swaps the two
/// roles, which keeps every property and makes local repair a plain XOR.
pub(super) fn parity_local(params: Params, budget: &mut Budget) -> Option<Checks> {
    let mut checks = plain(params);
    for members in checks.members().to_vec() {
        // The skipped members come first, where the search for the cheapest repair starts.
        for (index, member) in members.iter().enumerate() {
            checks.point_mut(member)[0] = (index + 1).saturating_sub(params.d - 2) as u8;
        }
    }
    let globals = checks.ungrouped();
    for global in globals.iter() {
        checks.point_mut(global)[0] = 1;
    }
    search(checks, Positions::all(params.n()) - globals, 1, Demand::Any(params.d - 1), budget)
}

/// Spreads the data evenly over the groups, and gives global parity `row` the `coefficient(row, data)`.
fn with_global_rows(params: Params, coefficient: impl Fn(usize, usize) -> u8) -> Checks {
    let (k, count, globals) = (params.k, params.data_groups(), params.d - 2);
    let grouped = (0..k).map(|data| data * count / k).chain(0..count).map(|group| Some(group as u8));
    let mut checks = Checks::new(grouped.chain((0..globals).map(|_| None)).collect(), globals);
    for row in 0..globals {
        checks.point_mut(k + count + row)[row] = 1;
        for data in 0..k {
            checks.point_mut(data)[row] = coefficient(row, data);
        }
    }
    checks
}

/// An entry of a Cauchy matrix with `d − 1` rows, scaled so that its first row and column are all ones.
///
/// `row` counts from the second row. Every square submatrix is invertible.
fn cauchy(d: usize, row: usize, column: usize) -> u8 {
    let over_first_row = |column: usize| {
        let (x, y) = ((row + 1) as u8, (d - 1 + column) as u8);
        gf::mul(y, gf::inv(x ^ y))
    };
    gf::mul(over_first_row(column), gf::inv(over_first_row(0)))
}
