//! A code's properties, measured on its matrix rather than taken from its parameters.

use std::ops::RangeInclusive;

use super::cheapest::cheapest_sources;
use super::losses::{Budget, Losses};
use super::survival::{Survival, census};
use super::{Code, Params, Positions};

/// About half a second, for each of the distance, the localities and the census.
const WORK: u64 = 400_000_000;

/// The fewest other positions that determine a position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Locality {
    /// The fewest found.
    pub reads: usize,
    /// Whether the search was exhaustive, so that no fewer will do.
    pub exact: bool,
}

/// What a code's generator matrix achieves, beside what the paper's bounds allow.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Analysis {
    /// The size of the smallest uncorrectable loss. It is a single number unless the search was too costly.
    pub distance: RangeInclusive<usize>,
    /// The locality of each position; `None` where the others do not determine it.
    pub localities: Vec<Option<Locality>>,
    /// The greatest locality of a data position, if all have one.
    pub data_locality: Option<usize>,
    /// Theorem 5: the least length of any linear code with this `k`, data locality and distance.
    ///
    /// This and the next two fields take the upper end of [`distance`](Self::distance).
    pub length_bound: Option<usize>,
    /// Theorem 11: the least locality that the global parities could have, where the theorem applies.
    pub global_locality_bound: Option<usize>,
    /// Whether the code is canonical: `k/r` parities split the data evenly, and the other `d − 2` cover all of it.
    pub canonical: bool,
    /// Whether it corrects every loss that meets Hall's condition, as a generalized pyramid code does (Theorem 22).
    /// `None` if there were too many losses to try, and a sample showed no exception.
    pub meets_hall: Option<bool>,
    /// The losses survived at each size from 1 to `n − k`. No larger loss is correctable.
    pub survival: Vec<Survival>,
}

impl Analysis {
    /// Analyses `code`, in a few seconds at most. The same code always gives the same answer.
    pub fn of(code: &Code) -> Self {
        let (k, n) = (code.k(), code.n());
        let (safe, exact) = Losses::new(code.checks()).margin(Positions::all(n), 0, &mut Budget(WORK));
        let census = census(code, safe, WORK);
        let at_most = if exact { safe + 1 } else { lightest_codeword(code) };
        let at_most = census
            .sizes
            .iter()
            .find(|size| size.survived < size.tried)
            .map_or(at_most, |size| size.losses.min(at_most));
        let counted = census.sizes.iter().take_while(|size| !size.sampled && size.survived == size.tried).count();

        let localities: Vec<Option<Locality>> = (0..n).map(|position| locality(code, position)).collect();
        let data_locality = localities[..k].iter().try_fold(0, |most, found| found.map(|found| found.reads.max(most)));
        let measured = data_locality.map(|r| Params { k, r, d: at_most });
        // The conditions under which the paper describes the structure of a code.
        let regular = measured.filter(|params| params.n() == n && params.r < k && k % params.r == 0);
        Self {
            distance: counted + 1..=at_most,
            localities,
            data_locality,
            length_bound: measured.map(|params| params.n()),
            global_locality_bound: regular
                .filter(|&Params { r, d, .. }| 2 < d && d < r + 3)
                .map(|Params { k, r, d }| k - (k / r - 1) * (d - 3)),
            canonical: regular.is_some_and(|params| is_canonical(code, params)),
            meets_hall: census.meets_hall,
            survival: census.sizes,
        }
    }
}

/// The fewest positions that change with one data position. Losing those hides the change.
fn lightest_codeword(code: &Code) -> usize {
    let weight = |data: usize| (0..code.n()).filter(|&position| code.row(position)[data] != 0).count();
    (0..code.k()).map(weight).min().unwrap_or(code.n())
}

fn locality(code: &Code, position: usize) -> Option<Locality> {
    let planned = code.repair_set(position)?.len();
    let others = Positions::all(code.n()) - Positions::single(position);
    let budget = &mut Budget(WORK / code.n() as u64);
    let found = cheapest_sources(code.checks(), position, others, Positions::default(), budget);
    Some(Locality { reads: found.map_or(planned, |found| found.len().min(planned)), exact: !budget.is_spent() })
}

fn is_canonical(code: &Code, Params { k, r, .. }: Params) -> bool {
    let supports = (k..code.n()).map(|parity| Positions::support(code.row(parity)));
    let local: Vec<Positions> = supports.filter(|support| support.len() != k).collect();
    let covered = local.iter().fold(Positions::default(), |covered, &support| covered | support);
    local.len() == k / r && local.iter().all(|support| support.len() == r) && covered.len() == k
}
