//! Encoding, repair plans and margins, against the oracle and on real bytes.

use std::sync::Arc;

use fastrand::Rng;
use lrcfs::code::Construction::{Auto, Glued, ParityLocal, Pyramid, Uniform};
use lrcfs::code::{Code, CodeError, Positions, RepairPlan};

use crate::oracle::{Ranks, all_small_codes, build, mul, row, subsets};

fn none() -> Positions {
    Positions::default()
}

fn stripe(code: &Code, random: &mut Rng) -> Vec<Vec<u8>> {
    let mut blocks: Vec<Vec<u8>> = (0..code.n()).map(|_| (0..77).map(|_| random.u8(..)).collect()).collect();
    let (data, parity) = blocks.split_at_mut(code.k());
    let data: Vec<&[u8]> = data.iter().map(Vec::as_slice).collect();
    code.encode(&data, &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>()).unwrap();
    blocks
}

fn assert_rebuilds(plan: &RepairPlan, stripe: &[Vec<u8>]) {
    let sources: Vec<&[u8]> = plan.sources().iter().map(|&source| &stripe[source][..]).collect();
    let mut targets = vec![vec![0xEE; stripe[0].len()]; plan.targets().len()];
    plan.apply(&sources, &mut targets.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>()).unwrap();
    assert!(plan.targets().iter().map(|&target| &stripe[target]).eq(&targets), "{plan:?}");
}

fn sources(plan: &RepairPlan) -> Positions {
    plan.sources().iter().copied().collect()
}

pub fn lone_repair(code: &Code, position: usize) -> Arc<RepairPlan> {
    let lost = Positions::single(position);
    code.plan(lost, Positions::all(code.n()) - lost, none()).unwrap()
}

fn pick(set: Positions, count: usize, random: &mut Rng) -> Positions {
    random.choose_multiple(set.iter(), count).into_iter().collect()
}

#[test]
fn encoding_multiplies_by_the_generator() {
    for code in all_small_codes(10) {
        let stripe = stripe(&code, &mut Rng::with_seed(1));
        for (position, block) in stripe.iter().enumerate() {
            let product = |at: usize| row(&code, position).iter().zip(&stripe).fold(0, |s, (&c, b)| s ^ mul(c, b[at]));
            assert!((0..block.len()).map(product).eq(block.iter().copied()), "{code:?}");
        }
    }
}

#[test]
fn plans_exist_exactly_when_the_rank_allows_and_rebuild_the_bytes() {
    let mut random = Rng::with_seed(2);
    for code in all_small_codes(10) {
        let (ranks, stripe) = (Ranks::new(&code), stripe(&code, &mut random));
        for _ in 0..60 {
            let lost = pick(ranks.all, random.usize(1..=code.n() - code.k() + 1), &mut random);
            let wanted = pick(lost, random.usize(1..=lost.len()), &mut random);
            let available = ranks.all - lost;
            let free = pick(available, random.usize(..=available.len()) * random.usize(..2), &mut random);
            let context = format!("{code:?}: {wanted:?} from {available:?}, {free:?} free");
            let Some(fewest) = ranks.fewest_reads(wanted, available, free) else {
                let error = CodeError::Uncorrectable { wanted, missing: lost };
                assert_eq!(code.plan(wanted, available, free).unwrap_err(), error, "{context}");
                continue;
            };
            let plan = code.plan(wanted, available, free).expect(&context);
            assert!(plan.targets().iter().copied().eq(wanted.iter()) && (sources(&plan) - available).is_empty());
            assert_rebuilds(&plan, &stripe);
            let reads = (sources(&plan) - free).len();
            assert!(if wanted.len() == 1 { reads == fewest } else { reads <= code.k() }, "{context}: {reads} reads");
        }
    }
}

#[test]
fn a_lone_loss_gets_the_cheapest_repair_and_stays_in_its_group() {
    for code in all_small_codes(10) {
        let ranks = Ranks::new(&code);
        for (position, group) in code.groups().iter().enumerate() {
            let plan = lone_repair(&code, position);
            assert_eq!(Some(plan.sources().len()), ranks.locality(position), "{code:?} at {position}");
            assert_eq!(plan.is_local(position), group.is_some());
            assert!(group.is_none() || plan.sources().iter().all(|&source| code.groups()[source] == *group));
        }
    }
}

#[test]
fn a_degraded_read_takes_one_parity_per_lost_data_block() {
    for code in all_small_codes(10) {
        let (all, data) = (Positions::all(code.n()), Positions::all(code.k()));
        for lost in subsets(all).filter(|&lost| lost.len() <= 4 && code.is_correctable(lost)) {
            let plan = code.plan(lost & data, all - lost, data - lost).unwrap();
            assert_eq!((sources(&plan) - data).len(), (lost & data).len(), "{code:?} without {lost:?}");
            for target in (lost & data).iter() {
                let in_group = |position: &usize| code.groups()[*position] == code.groups()[target];
                let alone = lost.iter().filter(in_group).count() == 1;
                let holds_only_one_parity = (all - data).iter().filter(in_group).count() == 1;
                assert!(!(alone && holds_only_one_parity) || plan.is_local(target), "{code:?} without {lost:?}");
            }
        }
    }
}

#[test]
fn correctability_and_margins_match_the_oracle() {
    for code in all_small_codes(9) {
        let ranks = Ranks::new(&code);
        assert_eq!(ranks.distance(), code.d(), "{code:?}");
        let fatal: Vec<Positions> = subsets(ranks.all).filter(|&lost| !ranks.corrects(lost)).collect();
        for lost in subsets(ranks.all) {
            assert_eq!(code.is_correctable(lost), ranks.corrects(lost), "{code:?} without {lost:?}");
            let margin = fatal.iter().map(|&fatal| (fatal - lost).len()).min().unwrap().checked_sub(1);
            assert_eq!(code.losses_survivable(lost), margin, "{code:?} without {lost:?}");
        }
    }
}

#[test]
fn long_codes_survive_their_distance() {
    let mut random = Rng::with_seed(3);
    let long = [(Pyramid, 52, 8, 7), (Pyramid, 100, 10, 20), (Pyramid, 1, 1, 128), (Auto, 112, 14, 4)];
    let special = [(Glued, 120, 20, 4), (ParityLocal, 60, 6, 5), (Uniform, 40, 7, 20), (Uniform, 30, 5, 14)];
    for (construction, k, r, d) in long.into_iter().chain(special) {
        let code = build(construction, k, r, d);
        let (all, stripe) = (Positions::all(code.n()), stripe(&code, &mut random));
        assert_eq!(code.losses_survivable(none()), Some(d - 1));
        for round in 0..10 {
            // Losses that crowd into a few groups are the hard ones.
            let crowded = all.iter().filter(|&p| code.groups()[p].is_none_or(|group| usize::from(group) <= d / r));
            let lost = pick(if round % 2 == 0 { all } else { crowded.collect() }, d - 1, &mut random);
            assert_rebuilds(&code.plan(lost, all - lost, none()).unwrap(), &stripe);
        }
    }
}

#[test]
fn a_wanted_position_that_is_available_is_copied() {
    let code = build(Auto, 6, 3, 4);
    let plan = code.plan([0, 1].into_iter().collect(), Positions::all(10) - Positions::single(1), none()).unwrap();
    assert_eq!(plan.sources(), [0, 2, 6]);
    assert_rebuilds(&plan, &stripe(&code, &mut Rng::with_seed(4)));
    assert_rebuilds(&code.plan(none(), none(), none()).unwrap(), &[vec![]]);
}

#[test]
fn plans_are_remembered() {
    let code = build(Auto, 6, 3, 4);
    assert!(Arc::ptr_eq(&lone_repair(&code, 9), &lone_repair(&code.clone(), 9)));
}

#[test]
fn wrong_blocks_and_positions_are_errors() {
    let code = build(Pyramid, 2, 2, 2);
    let count = |role, expected, found| Err(CodeError::BlockCount { role, expected, found });
    assert_eq!(code.encode(&[&[1]], &mut [&mut [0]]), count("data", 2, 1));
    assert_eq!(code.encode(&[&[1], &[2]], &mut []), count("parity", 1, 0));
    assert_eq!(code.encode(&[&[1], &[2, 3]], &mut [&mut [0]]), Err(CodeError::BlockLength { expected: 1, found: 2 }));
    let plan = lone_repair(&code, 0);
    assert_eq!(plan.apply(&[], &mut [&mut [0]]), count("source", 2, 0));
    assert_eq!(plan.apply(&[&[1], &[2]], &mut [&mut []]), Err(CodeError::BlockLength { expected: 1, found: 0 }));
    let beyond = code.plan(Positions::single(3), Positions::all(3), none());
    assert_eq!(beyond.unwrap_err(), CodeError::NoSuchPosition { position: 3, n: 3 });
}
