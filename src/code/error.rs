//! What can go wrong in building or using a code.

use super::{Construction, Params, Positions};

/// Why a code could not be built or used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// The parameters are outside the construction's conditions.
    #[error("there is no {} with {params}: {reason}{}", subject(*.construction), advice(.nearest))]
    Impossible {
        /// The construction asked for.
        construction: Construction,
        /// The parameters asked for.
        params: Params,
        /// The condition that they break.
        reason: String,
        /// Close parameters that the construction does build.
        nearest: Vec<Params>,
    },
    /// The code exists over a large enough field, but the search found none over GF(2⁸).
    #[error(
        "the search found no {construction} code with {params} over GF(256){}\n  Or keep these parameters with --code pyramid",
        advice(.nearest)
    )]
    NotFound {
        /// The construction asked for.
        construction: Construction,
        /// The parameters asked for.
        params: Params,
        /// Close parameters that the construction does build.
        nearest: Vec<Params>,
    },
    /// No construction has this name.
    #[error("no code is named {name:?}\n  Choose one of: {}", names())]
    UnknownConstruction {
        /// The name given.
        name: String,
    },
    /// The parts given to [`Code::from_parts`](super::Code::from_parts) do not describe a code.
    #[error("the stored code is malformed: {reason}")]
    Malformed {
        /// What is wrong with them.
        reason: String,
    },
    /// The planner was given a number of disks, or a model, that it cannot work with.
    #[error("cannot compare codes: {reason}")]
    Unplannable {
        /// What is wrong, and what would work.
        reason: String,
    },
    /// Too many or too few blocks were passed.
    #[error("expected {expected} {role} blocks, got {found}")]
    BlockCount {
        /// Which argument was wrong.
        role: &'static str,
        /// The number needed.
        expected: usize,
        /// The number given.
        found: usize,
    },
    /// The blocks passed are not all equally long.
    #[error("blocks must be equally long, but one has {expected} bytes and another {found}")]
    BlockLength {
        /// The length of the first block.
        expected: usize,
        /// The length that differs.
        found: usize,
    },
    /// A position lies beyond the end of the stripe.
    #[error("there is no position {position} in a stripe of {n} blocks")]
    NoSuchPosition {
        /// The position given.
        position: usize,
        /// The length of the code.
        n: usize,
    },
    /// The positions available do not determine those wanted.
    #[error("cannot rebuild positions {wanted:?}: the code does not correct the loss of {missing:?}")]
    Uncorrectable {
        /// The positions asked for.
        wanted: Positions,
        /// All positions that were not available.
        missing: Positions,
    },
}

fn subject(construction: Construction) -> String {
    if construction == Construction::Auto { "code".to_owned() } else { format!("{construction} code") }
}

fn advice(nearest: &[Params]) -> String {
    let choices: Vec<String> = nearest.iter().map(|params| format!("{params} ({} disks)", params.n())).collect();
    if choices.is_empty() { String::new() } else { format!("\n  The nearest that work: {}", choices.join(", or ")) }
}

fn names() -> String {
    Construction::ALL.iter().map(|construction| construction.name()).collect::<Vec<_>>().join(", ")
}
