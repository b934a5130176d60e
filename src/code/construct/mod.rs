//! The constructions, their conditions, and the nearest parameters that meet them.
//!
//! A code's properties are either proved by its algebra or tested exhaustively by the search that found it.

mod pyramid;
mod search;
mod uniform;

use super::losses::Budget;
use super::{CodeError, Construction, Params, Positions};

/// About a second.
const SEARCH_WORK: u64 = 1_000_000_000;
/// For trying many parameters. A search is the same whatever its budget, so what this finds, the full one finds too.
const QUICK_SEARCH_WORK: u64 = 20_000_000;

pub(super) struct Built {
    pub construction: Construction,
    pub generator: Vec<u8>,
    pub groups: Vec<Option<u8>>,
}

pub(super) fn build(construction: Construction, params: Params) -> Result<Built, CodeError> {
    if let Err(reason) = check_params(params).and_then(|()| check_conditions(construction, params)) {
        return Err(CodeError::Impossible { construction, params, reason, nearest: nearest(construction, params) });
    }
    attempt(construction, params, SEARCH_WORK).ok_or_else(|| CodeError::NotFound {
        construction,
        params,
        nearest: nearest(construction, params),
    })
}

/// As [`build`], but gives up on a search within milliseconds.
pub(super) fn build_quickly(construction: Construction, params: Params) -> Option<Built> {
    check_params(params).and_then(|()| check_conditions(construction, params)).ok()?;
    attempt(construction, params, QUICK_SEARCH_WORK)
}

fn attempt(construction: Construction, params: Params, work: u64) -> Option<Built> {
    let budget = &mut Budget(work);
    let checks = match construction {
        Construction::Auto => {
            return attempt(Construction::GeneralizedPyramid, params, work)
                .or_else(|| attempt(Construction::Pyramid, params, work));
        }
        Construction::Pyramid => pyramid::plain(params),
        Construction::GeneralizedPyramid => pyramid::generalized(params, budget)?,
        Construction::ParityLocal => pyramid::parity_local(params, budget)?,
        Construction::Glued => pyramid::glued(params),
        Construction::Uniform => uniform::uniform(params, budget)?,
    };
    Some(Built { construction, generator: checks.generator(params.k)?, groups: checks.groups().to_vec() })
}

/// The conditions that all constructions share.
pub(super) fn check_params(params: Params) -> Result<(), String> {
    let Params { k, r, d } = params;
    Err(if k == 0 {
        "k, the number of data disks, must be at least 1".to_owned()
    } else if r == 0 || r > k {
        "r, the number of disks read for a repair, must be between 1 and k".to_owned()
    } else if d < 2 {
        "d must be at least 2, since the code survives d - 1 lost disks".to_owned()
    } else if params.n() > Positions::CAPACITY {
        format!("it would span more than {} disks", Positions::CAPACITY)
    } else {
        return Ok(());
    })
}

/// The conditions of a construction's theorem, for parameters that pass [`check_params`].
fn check_conditions(construction: Construction, params: Params) -> Result<(), String> {
    use Construction::{Glued, ParityLocal, Uniform};
    let (Params { k, r, d }, n) = (params, params.n());
    Err(match construction {
        ParityLocal | Glued if r == k => "r must be less than k".to_owned(),
        ParityLocal | Glued if k % r != 0 => "r must divide k".to_owned(),
        ParityLocal if d < 3 || d > r + 2 => "d must be between 3 and r + 2".to_owned(),
        Glued if d != 4 => "d must be 4".to_owned(),
        Uniform if n % (r + 1) != 0 => format!("its {n} disks do not divide into groups of r + 1 = {}", r + 1),
        _ => return Ok(()),
    })
}

/// Up to two sets of parameters close to `wanted` that `construction` builds.
fn nearest(construction: Construction, wanted: Params) -> Vec<Params> {
    const MAX: usize = Positions::CAPACITY;
    let construction = if construction == Construction::Auto { Construction::Pyramid } else { construction };
    let gap = |value: usize, wanted: usize| value.abs_diff(wanted.min(MAX));
    let mut candidates: Vec<Params> = (1..MAX)
        .flat_map(|k| (1..=k).flat_map(move |r| (2..=MAX - k).map(move |d| Params { k, r, d })))
        .filter(|&params| params.n() <= MAX && check_conditions(construction, params).is_ok())
        .collect();
    // A change of d counts double: it is the promise that the user cares most about.
    candidates
        .sort_by_cached_key(|p| (gap(p.k, wanted.k) + gap(p.r, wanted.r) + 2 * gap(p.d, wanted.d), p.d < wanted.d));

    let (mut found, mut failures) = (Vec::new(), 0);
    for params in candidates {
        // Searches get easier as d falls, and none fails at 3. That bounds the time spent here.
        let max_d = [MAX, 5, 4].get(failures / 12).copied().unwrap_or(3);
        if params.d > max_d {
            continue;
        }
        match build_quickly(construction, params) {
            Some(_) => found.push(params),
            None => failures += 1,
        }
        if found.len() == 2 {
            break;
        }
    }
    found
}
