//! One pass over the inputs, written once for every vector width.
//!
//! A pass loads each input once. It keeps a few *dense* outputs in registers, which take a multiplication per input,
//! and produces any number of plain XORs over disjoint inputs on the way: the local parities.

use std::ops::Range;

/// The most dense outputs that fit in registers beside the rest.
const MAX_DENSE: usize = 4;
/// The processor's own prefetcher falls behind with a whole stripe's blocks streaming at once.
const PREFETCH_BYTES: usize = 512;

#[derive(Debug)]
pub(super) struct Pass {
    dense: Vec<usize>,
    runs: Vec<Run>,
}

/// Some inputs, and the output that is their XOR, if any is.
#[derive(Debug)]
struct Run {
    terms: Vec<Term>,
    sum: Option<usize>,
}

/// An input, and its coefficient in each dense output.
#[derive(Debug)]
struct Term {
    input: usize,
    coefficients: [u8; MAX_DENSE],
}

impl Pass {
    /// Passes that together write every row's output once.
    pub fn arrange(rows: &[&[u8]], inputs: usize) -> Vec<Self> {
        let (mut sum_of, mut sums, mut dense) = (vec![None; inputs], Vec::new(), Vec::new());
        for (output, row) in rows.iter().enumerate() {
            if row.iter().zip(&sum_of).all(|(&value, sum)| value == 0 || (value == 1 && sum.is_none())) {
                (0..inputs).filter(|&input| row[input] == 1).for_each(|input| sum_of[input] = Some(output));
                sums.push(Some(output));
            } else {
                dense.push(output);
            }
        }
        let run = |dense: &[usize], sum: Option<usize>, member: &dyn Fn(usize) -> bool| {
            let term = |input: usize| Term {
                input,
                coefficients: std::array::from_fn(|i| dense.get(i).map_or(0, |&output| rows[output][input])),
            };
            let terms = (0..inputs).filter(|&input| member(input)).map(term);
            let terms: Vec<Term> = terms.filter(|term| sum.is_some() || term.coefficients != [0; MAX_DENSE]).collect();
            (sum.is_some() || !terms.is_empty()).then_some(Run { terms, sum })
        };
        let mut batches = dense.chunks(MAX_DENSE);
        let first = batches.next().unwrap_or_default();
        let runs = sums.into_iter().chain([None]).filter_map(|sum| run(first, sum, &|input| sum_of[input] == sum));
        let mut passes = vec![Self { dense: first.to_vec(), runs: runs.collect() }];
        passes.extend(
            batches.map(|dense| Self { dense: dense.to_vec(), runs: Vec::from_iter(run(dense, None, &|_| true)) }),
        );
        passes
    }
}

/// A register of field elements.
///
/// # Safety
/// Every method needs the processor features of the implementing type. `load` and `store` also need `BYTES` valid
/// bytes at the pointer, in any alignment.
pub(super) trait Vector: Copy {
    const BYTES: usize;
    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn times(self, coefficient: u8) -> Self;
    /// A hint that `address`, which need not be valid, will be used soon.
    #[inline(always)]
    unsafe fn prefetch(_address: *const u8) {}
}

/// Computes `range` of the pass's outputs, `UNROLL` vectors at a time.
///
/// # Safety
/// The processor must support `V`. There must be as many inputs and outputs as the pass was arranged for, each at
/// least `range.end` long.
#[inline(always)]
pub(super) unsafe fn run<V: Vector, const UNROLL: usize>(
    pass: &Pass,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    range: Range<usize>,
) {
    // SAFETY: the caller's promises pass on, and each arm's constant is the count that it matched.
    unsafe {
        if let ([], [Run { terms, sum: Some(output) }]) = (&pass.dense[..], &pass.runs[..])
            && range.end >= V::BYTES
        {
            let to = outputs.get_unchecked_mut(*output).as_mut_ptr();
            macro_rules! dispatch {
                ($($count:literal)+) => {
                    match terms.len() {
                        $($count => return xor_sweep::<V, $count>(terms, inputs, to, range),)+
                        _ => (),
                    }
                };
            }
            dispatch!(2 3 4 5 6 7 8 9 10 11 12);
        }
        match pass.dense.len() {
            0 => sweep::<V, UNROLL, 0>(pass, inputs, outputs, range),
            1 => sweep::<V, UNROLL, 1>(pass, inputs, outputs, range),
            2 => sweep::<V, UNROLL, 2>(pass, inputs, outputs, range),
            3 => sweep::<V, UNROLL, 3>(pass, inputs, outputs, range),
            _ => sweep::<V, UNROLL, MAX_DENSE>(pass, inputs, outputs, range),
        }
    }
}

/// A lone local repair. It has so little arithmetic that keeping the inputs' addresses in registers matters.
///
/// # Safety
/// As [`run`], with `COUNT` terms, `to` the start of the output, and `range.end` at least one vector.
#[inline(always)]
unsafe fn xor_sweep<V: Vector, const COUNT: usize>(
    terms: &[Term],
    inputs: &[&[u8]],
    to: *mut u8,
    Range { start: mut at, end }: Range<usize>,
) {
    // SAFETY: the pass only names blocks that it was arranged for, and every vector ends at or before `end`.
    unsafe {
        let mut from = [std::ptr::null(); COUNT];
        for (index, address) in from.iter_mut().enumerate() {
            *address = inputs.get_unchecked(terms.get_unchecked(index).input).as_ptr();
        }
        while at + V::BYTES < end {
            xor_at::<V, COUNT>(from, at).store(to.add(at));
            at += V::BYTES;
        }
        xor_at::<V, COUNT>(from, end - V::BYTES).store(to.add(end - V::BYTES));
    }
}

/// # Safety
/// The processor must support `V`, and each of `from` must hold a vector at `at`.
#[inline(always)]
unsafe fn xor_at<V: Vector, const COUNT: usize>(from: [*const u8; COUNT], at: usize) -> V {
    // SAFETY: as the caller promises.
    unsafe {
        let mut sum = V::zero();
        for input in from {
            sum = sum.xor(V::load(input.add(at)));
        }
        sum
    }
}

/// # Safety
/// As [`run`], and the pass must have `DENSE` dense outputs.
#[inline(always)]
unsafe fn sweep<V: Vector, const UNROLL: usize, const DENSE: usize>(
    pass: &Pass,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    Range { start: mut at, end }: Range<usize>,
) {
    // SAFETY: every step ends at or before `end`.
    unsafe {
        while at + UNROLL * V::BYTES <= end {
            step::<V, UNROLL, DENSE>(pass, inputs, outputs, at);
            at += UNROLL * V::BYTES;
        }
        // Outputs depend on the inputs alone, so the last vector may overlap the one before.
        while at < end && end >= V::BYTES {
            step::<V, 1, DENSE>(pass, inputs, outputs, at.min(end - V::BYTES));
            at += V::BYTES;
        }
        for at in at..end {
            step::<u8, 1, DENSE>(pass, inputs, outputs, at);
        }
    }
}

/// # Safety
/// As [`sweep`], with every block holding `UNROLL` vectors from `at`.
#[inline(always)]
#[expect(clippy::needless_range_loop, reason = "constant ranges unroll, which keeps the arrays in registers")]
unsafe fn step<V: Vector, const UNROLL: usize, const DENSE: usize>(
    pass: &Pass,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    at: usize,
) {
    // SAFETY: the pass only names blocks that it was arranged for, and the caller vouches for their lengths.
    unsafe {
        let mut dense = [[V::zero(); UNROLL]; DENSE];
        for run in &pass.runs {
            let mut sum = [V::zero(); UNROLL];
            for term in &run.terms {
                let from = inputs.get_unchecked(term.input).as_ptr().add(at);
                for i in 0..UNROLL {
                    V::prefetch(from.wrapping_add(i * V::BYTES + PREFETCH_BYTES));
                    let vector = V::load(from.add(i * V::BYTES));
                    sum[i] = sum[i].xor(vector);
                    for row in 0..DENSE {
                        dense[row][i] = dense[row][i].xor(vector.times(term.coefficients[row]));
                    }
                }
            }
            if let Some(output) = run.sum {
                let to = outputs.get_unchecked_mut(output).as_mut_ptr().add(at);
                for i in 0..UNROLL {
                    V::prefetch(to.wrapping_add(i * V::BYTES + PREFETCH_BYTES));
                    sum[i].store(to.add(i * V::BYTES));
                }
            }
        }
        for row in 0..DENSE {
            let to = outputs.get_unchecked_mut(*pass.dense.get_unchecked(row)).as_mut_ptr().add(at);
            for i in 0..UNROLL {
                V::prefetch(to.wrapping_add(i * V::BYTES + PREFETCH_BYTES));
                dense[row][i].store(to.add(i * V::BYTES));
            }
        }
    }
}
