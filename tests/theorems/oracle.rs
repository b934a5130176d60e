//! Brute force over a generator matrix. It shares no arithmetic with the library.

use std::sync::LazyLock;

use lrcfs::code::{Code, Construction, Params, Positions};

static PRODUCTS: LazyLock<Vec<[u8; 256]>> = LazyLock::new(|| {
    let product = |a: usize, b: usize| {
        let wide = (0..8).filter(|bit| (b >> bit) & 1 != 0).fold(0, |sum, bit| sum ^ (a << bit));
        (0..8).rev().fold(wide, |rest, bit| if (rest >> (8 + bit)) & 1 != 0 { rest ^ (0x11D << bit) } else { rest })
    };
    (0..256).map(|a| std::array::from_fn(|b| product(a, b) as u8)).collect()
});

pub fn mul(a: u8, b: u8) -> u8 {
    PRODUCTS[a as usize][b as usize]
}

pub fn build(construction: Construction, k: usize, r: usize, d: usize) -> Code {
    Code::build(construction, Params { k, r, d }).unwrap_or_else(|error| panic!("{error}"))
}

/// Every code of at most `max_n` positions that a construction's conditions allow. All must be found.
pub fn small_codes(construction: Construction, max_n: usize) -> Vec<Code> {
    let allowed = |&params: &Params| {
        let Params { k, r, d } = params;
        match construction {
            _ if params.n() > max_n => false,
            Construction::ParityLocal => k % r == 0 && r < k && 2 < d && d < r + 3,
            Construction::Glued => k % r == 0 && r < k && d == 4,
            Construction::Uniform => params.n() % (r + 1) == 0,
            _ => true,
        }
    };
    let all = (1..max_n).flat_map(|k| (1..=k).flat_map(move |r| (2..=max_n).map(move |d| Params { k, r, d })));
    let codes: Vec<Code> = all.filter(allowed).map(|p| build(construction, p.k, p.r, p.d)).collect();
    assert!(!codes.is_empty());
    codes
}

pub fn all_small_codes(max_n: usize) -> Vec<Code> {
    Construction::ALL[1..].iter().flat_map(|&construction| small_codes(construction, max_n)).collect()
}

pub fn subsets(set: Positions) -> impl Iterator<Item = Positions> {
    (0..1u32 << set.len())
        .map(move |bits| set.iter().enumerate().filter(|(i, _)| (bits >> i) & 1 != 0).map(|(_, p)| p).collect())
}

pub fn row(code: &Code, position: usize) -> &[u8] {
    &code.generator()[position * code.k()..][..code.k()]
}

/// The rank of every set of positions.
pub struct Ranks {
    pub all: Positions,
    table: Vec<u8>,
}

impl Ranks {
    pub fn new(code: &Code) -> Self {
        let all = Positions::all(code.n());
        let rank_of = |set: Positions| rank(set.iter().map(|position| row(code, position).to_vec()).collect());
        Self { all, table: subsets(all).map(rank_of).collect() }
    }

    pub fn of(&self, set: Positions) -> usize {
        self.table[set.iter().map(|position| 1 << position).sum::<usize>()].into()
    }

    pub fn determines(&self, sources: Positions, wanted: Positions) -> bool {
        self.of(sources) == self.of(sources | wanted)
    }

    pub fn corrects(&self, lost: Positions) -> bool {
        self.determines(self.all - lost, lost)
    }

    pub fn distance(&self) -> usize {
        subsets(self.all).filter(|&lost| !self.corrects(lost)).map(|lost| lost.len()).min().unwrap()
    }

    /// The fewest positions of `available` that determine `wanted` together with `free`.
    pub fn fewest_reads(&self, wanted: Positions, available: Positions, free: Positions) -> Option<usize> {
        subsets(available - free).filter(|&read| self.determines(read | free, wanted)).map(|read| read.len()).min()
    }

    pub fn locality(&self, position: usize) -> Option<usize> {
        let lost = Positions::single(position);
        self.fewest_reads(lost, self.all - lost, Positions::default())
    }
}

fn rank(mut rows: Vec<Vec<u8>>) -> u8 {
    let mut rank = 0;
    while let Some(pivot) = rows.pop() {
        let Some(column) = pivot.iter().position(|&value| value != 0) else { continue };
        rank += 1;
        for row in &mut rows {
            let factor = row[column];
            row.iter_mut().zip(&pivot).for_each(|(value, &p)| *value = mul(*value, pivot[column]) ^ mul(factor, p));
        }
    }
    rank
}

/// A code with any parity rows, and no declared groups. Its `r` and `d` mean nothing: they only give it its length.
pub fn with_parities(rows: &[impl AsRef<[u8]>]) -> Code {
    let k = rows[0].as_ref().len();
    let identity = (0..k * k).map(|i| u8::from(i / k == i % k));
    let generator = identity.chain(rows.iter().flat_map(|row| row.as_ref().to_vec())).collect();
    let params = Params { k, r: k, d: rows.len() + 1 };
    Code::from_parts(Construction::Pyramid, params, generator, vec![None; params.n()]).unwrap()
}

/// Every systematic code whose parity rows take their entries from `alphabet`, up to the order of those rows.
pub fn every_code(k: usize, parities: usize, alphabet: &[u8]) -> Vec<Code> {
    let digits = |value: usize| (0..k as u32).map(move |i| alphabet[value / alphabet.len().pow(i) % alphabet.len()]);
    let rows = alphabet.len().pow(k as u32);
    let mut choices = vec![vec![]];
    for _ in 0..parities {
        let extend = |chosen: Vec<usize>| {
            (chosen.last().copied().unwrap_or(0)..rows).map(move |row| [&chosen[..], &[row]].concat())
        };
        choices = choices.into_iter().flat_map(extend).collect();
    }
    let code =
        |chosen: &Vec<usize>| with_parities(&Vec::from_iter(chosen.iter().map(|&row| Vec::from_iter(digits(row)))));
    choices.iter().map(code).collect()
}

/// The data that a position depends on.
pub fn support(code: &Code, position: usize) -> Positions {
    (0..code.k()).filter(|&data| row(code, position)[data] != 0).collect()
}

/// Whether every non-empty subset of `data` is covered by at least `surplus` more of `parities` than it has members.
pub fn expands(code: &Code, data: Positions, parities: Positions, surplus: usize) -> bool {
    let covering = |subset: Positions| parities.iter().filter(|&p| !(support(code, p) & subset).is_empty()).count();
    subsets(data).skip(1).all(|subset| covering(subset) >= subset.len() + surplus)
}

/// Whether the losses that the code corrects are exactly those that meet Hall's condition.
pub fn is_generalized_pyramid(code: &Code, ranks: &Ranks) -> bool {
    let data = Positions::all(code.k());
    subsets(ranks.all).all(|lost| ranks.corrects(lost) == expands(code, lost & data, ranks.all - data - lost, 0))
}
