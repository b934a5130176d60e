//! The seeded search for points in general position.

use std::ops::ControlFlow;

use crate::code::Positions;
use crate::code::checks::Checks;
use crate::code::losses::{Budget, Demand, Losses, Stop};

const SEED: u64 = 0x6C72_6366_7321;

/// Redraws the points of `open`, all but their first `fixed` coordinates, until every loss in `demand` is correctable.
///
/// Positions are settled one at a time, each against those before it. That reaches much longer codes than drawing
/// whole matrices, and tests every loss exactly once: when its last position is settled.
pub(super) fn search(
    mut checks: Checks,
    open: Positions,
    fixed: usize,
    demand: Demand,
    budget: &mut Budget,
) -> Option<Checks> {
    let mut random = fastrand::Rng::with_seed(SEED);
    // This runs backwards, so the global parities, and the local parity of each group, are settled first.
    let order = checks.by_group(Positions::all(checks.n()));
    for (index, &position) in order.iter().enumerate().rev() {
        loop {
            match Losses::new(&checks).verify_from(&order[index..], demand, budget) {
                ControlFlow::Continue(()) => break,
                ControlFlow::Break(Stop::Uncorrectable) if open.contains(position) => {
                    checks.point_mut(position)[fixed..].fill_with(|| random.u8(..));
                }
                ControlFlow::Break(_) => return None,
            }
        }
    }
    Some(checks)
}
