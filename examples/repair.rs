//! Builds a code, encodes a stripe, repairs one block locally, and decodes after losing three.
//!
//! Run it with `cargo run --example repair`.

use lrcfs::code::{Code, CodeError, Construction, Params, Positions};

const TEXT: &[u8; 48] = b"Any three of these ten blocks can go missing. OK";
const BLOCK_BYTES: usize = 8;

fn main() -> Result<(), CodeError> {
    let code = Code::build(Construction::Auto, Params { k: 6, r: 3, d: 4 })?;
    println!("a {} code of {} blocks", code.construction(), code.n());

    let data: Vec<&[u8]> = TEXT.chunks(BLOCK_BYTES).collect();
    let mut parity = vec![0; (code.n() - code.k()) * BLOCK_BYTES];
    code.encode(&data, &mut parity.chunks_mut(BLOCK_BYTES).collect::<Vec<_>>())?;
    let stripe: Vec<&[u8]> = data.into_iter().chain(parity.chunks(BLOCK_BYTES)).collect();

    for lost in [&[1][..], &[0, 1, 2], &[0, 1, 2, 6]] {
        match rebuild(&code, &stripe, lost.iter().copied().collect()) {
            Ok((sources, bytes)) => println!("lost {lost:?}: read {sources:?}, got \"{}\"", bytes.escape_ascii()),
            Err(error) => println!("lost {lost:?}: {error}"),
        }
    }
    Ok(())
}

/// Returns the positions read, and the `lost` blocks end to end.
fn rebuild(code: &Code, stripe: &[&[u8]], lost: Positions) -> Result<(Vec<usize>, Vec<u8>), CodeError> {
    let plan = code.plan(lost, Positions::all(code.n()) - lost, Positions::default())?;
    let sources: Vec<&[u8]> = plan.sources().iter().map(|&position| stripe[position]).collect();
    let mut bytes = vec![0; lost.len() * BLOCK_BYTES];
    plan.apply(&sources, &mut bytes.chunks_mut(BLOCK_BYTES).collect::<Vec<_>>())?;
    Ok((plan.sources().to_vec(), bytes))
}
