//! The speed of encoding and local repair, on one core.
//!
//! `cargo bench --bench kernels --features isa-l` runs ISA-L on the same buffers too. The contenders take turns, and
//! each ratio is the median over the rounds of our speed to theirs in the same round.

use std::hint::black_box;
use std::time::Instant;

use lrcfs::code::{Code, CodeError, Construction, Params, Positions, kernel_name};

const ROUNDS: usize = 21;
/// The input that each contender gets through in one turn.
const TURN_BYTES: usize = 512 << 20;
const PAGE_BYTES: usize = 4096;

/// The name of a case, its block size, and whether it walks through far more memory than the caches hold.
const CASES: [(&str, usize, bool); 5] = [
    ("4 KiB, in cache", 4 << 10, false),
    ("16 KiB, in cache", 16 << 10, false),
    ("256 KiB, in cache", 256 << 10, false),
    ("16 KiB, from memory", 16 << 10, true),
    ("1 MiB, from memory", 1 << 20, true),
];

type Apply<'a> = Box<dyn Fn(&[&[u8]], &mut [&mut [u8]]) + 'a>;

struct Contender<'a> {
    name: &'static str,
    outputs: usize,
    /// Whether it must produce the same bytes as the first contender.
    same_matrix: bool,
    apply: Apply<'a>,
}

fn main() -> Result<(), CodeError> {
    println!("kernel {}; GB/s of input, median of {ROUNDS} rounds; in brackets, our speed over theirs", kernel_name());
    for params in [Params { k: 6, r: 3, d: 4 }, Params { k: 12, r: 6, d: 4 }] {
        let code = Code::build(Construction::Auto, params)?;
        let encode: Apply = Box::new(|data, parity| code.encode(data, parity).expect("the blocks fit the code"));
        let contenders = [ours(code.n() - code.k(), encode)].into_iter().chain(isa_l::encoders(&code));
        race(&format!("encode {params}"), code.k(), &Vec::from_iter(contenders));

        let lost = Positions::single(0);
        let plan = code.plan(lost, Positions::all(code.n()) - lost, Positions::default())?;
        let repair: Apply = Box::new(|sources, targets| plan.apply(sources, targets).expect("the blocks fit the plan"));
        let contenders = [ours(1, repair)].into_iter().chain(isa_l::repairers(code.r()));
        race(&format!("local repair {params}"), code.r(), &Vec::from_iter(contenders));
    }
    Ok(())
}

fn ours(outputs: usize, apply: Apply<'_>) -> Contender<'_> {
    Contender { name: "lrcfs", outputs, same_matrix: true, apply }
}

fn race(title: &str, inputs: usize, contenders: &[Contender]) {
    println!("\n{title:<28}{}", contenders.iter().map(|c| format!("{:>20}", c.name)).collect::<String>());
    for (case, block_bytes, from_memory) in CASES {
        let calls = TURN_BYTES / (inputs * block_bytes);
        let stripe_bytes = (inputs + contenders[0].outputs) * block_bytes;
        let used_bytes = stripe_bytes * if from_memory { calls } else { 1 };
        let mut memory = vec![0; used_bytes + PAGE_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut memory);
        let skip = memory.as_ptr().align_offset(PAGE_BYTES);
        let mut stripes: Vec<Stripe> = (memory[skip..][..used_bytes].chunks_mut(stripe_bytes))
            .map(|stripe| Stripe::new(stripe, inputs, block_bytes))
            .collect();
        stripes[0].check_agreement(contenders);

        let mut speeds = vec![Vec::new(); contenders.len()];
        for round in 0..ROUNDS {
            for turn in 0..contenders.len() {
                let index = (round + turn) % contenders.len();
                let started = Instant::now();
                for _ in 0..calls / stripes.len() {
                    stripes.iter_mut().for_each(|stripe| black_box(stripe).run(&contenders[index]));
                }
                speeds[index].push((calls * inputs * block_bytes) as f64 / started.elapsed().as_secs_f64() / 1e9);
            }
        }
        print!("  {case:<26}{:>20.1}", median(speeds[0].clone()));
        for theirs in &speeds[1..] {
            let ratio = median(speeds[0].iter().zip(theirs).map(|(ours, theirs)| ours / theirs).collect());
            print!("{:>20}", format!("{:.1} ({ratio:.2})", median(theirs.clone())));
        }
        println!();
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

struct Stripe<'a> {
    inputs: Vec<&'a [u8]>,
    outputs: Vec<&'a mut [u8]>,
}

impl<'a> Stripe<'a> {
    fn new(memory: &'a mut [u8], inputs: usize, block_bytes: usize) -> Self {
        let (inputs, outputs) = memory.split_at_mut(inputs * block_bytes);
        Self { inputs: inputs.chunks(block_bytes).collect(), outputs: outputs.chunks_mut(block_bytes).collect() }
    }

    fn run(&mut self, contender: &Contender) {
        (contender.apply)(&self.inputs, &mut self.outputs[..contender.outputs]);
    }

    fn check_agreement(&mut self, contenders: &[Contender]) {
        let mut expected = None;
        for contender in contenders.iter().filter(|contender| contender.same_matrix) {
            self.outputs.iter_mut().for_each(|block| block.fill(0));
            self.run(contender);
            let found = self.outputs.concat();
            assert!(*expected.get_or_insert_with(|| found.clone()) == found, "{} disagrees", contender.name);
        }
    }
}

#[cfg(not(feature = "isa-l"))]
mod isa_l {
    use super::{Code, Contender};

    pub fn encoders<'a>(_: &Code) -> Vec<Contender<'a>> {
        Vec::new()
    }

    pub fn repairers<'a>(_: usize) -> Vec<Contender<'a>> {
        Vec::new()
    }
}

#[cfg(feature = "isa-l")]
mod isa_l {
    use std::ffi::c_int;
    use std::ptr;

    use erasure_isa_l::{ec, gf};

    use super::{Apply, Code, Contender};

    const MAX_BLOCKS: usize = 16;

    // The crate links ISA-L's RAID routines but does not wrap them.
    unsafe extern "C" {
        fn xor_gen(blocks: c_int, length: c_int, pointers: *mut *const u8) -> c_int;
    }

    /// Our own matrix, and Reed-Solomon with `d − 1` parities, which has fewer rows to compute.
    pub fn encoders<'a>(code: &Code) -> Vec<Contender<'a>> {
        let (k, rows) = (code.k(), code.k() + code.d() - 1);
        let mut cauchy = vec![0; rows * k];
        gf::gen_cauchy1_matrix(&mut cauchy, rows as i32, k as i32);
        vec![
            with_matrix("ISA-L", &code.generator()[k * k..], k, true),
            with_matrix("ISA-L Reed-Solomon", &cauchy[k * k..], k, false),
        ]
    }

    /// Our own matrix, a row of ones, and the routine that ISA-L keeps for exactly that row.
    pub fn repairers<'a>(r: usize) -> Vec<Contender<'a>> {
        let apply: Apply = Box::new(|inputs, outputs| {
            let mut pointers = [ptr::null(); MAX_BLOCKS];
            pointers.iter_mut().zip(inputs).for_each(|(pointer, block)| *pointer = block.as_ptr());
            pointers[inputs.len()] = outputs[0].as_mut_ptr();
            // SAFETY: the blocks are equally long and aligned to a page, and only the last is written.
            unsafe { xor_gen(inputs.len() as c_int + 1, inputs[0].len() as c_int, pointers.as_mut_ptr()) };
        });
        let xor = Contender { name: "ISA-L xor_gen", outputs: 1, same_matrix: true, apply };
        vec![with_matrix("ISA-L", &vec![1; r], r, true), xor]
    }

    fn with_matrix<'a>(name: &'static str, matrix: &[u8], k: usize, same_matrix: bool) -> Contender<'a> {
        let outputs = matrix.len() / k;
        let mut tables = vec![0; 32 * matrix.len()];
        ec::init_tables(k as i32, outputs as i32, matrix, &mut tables);
        let apply: Apply = Box::new(move |data, parity| {
            let (mut from, mut to) = ([ptr::null(); MAX_BLOCKS], [ptr::null_mut(); MAX_BLOCKS]);
            from.iter_mut().zip(data).for_each(|(pointer, block)| *pointer = block.as_ptr());
            to.iter_mut().zip(parity).for_each(|(pointer, block)| *pointer = block.as_mut_ptr());
            ec::encode_data(data[0].len() as i32, k as i32, outputs as i32, &tables, &from, &mut to);
        });
        Contender { name, outputs, same_matrix, apply }
    }
}
