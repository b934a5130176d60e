//! Building codes, restoring them from their parts, and refusing bad parameters.

use fastrand::Rng;
use lrcfs::code::Construction::{self, Auto, GeneralizedPyramid, Glued, ParityLocal, Pyramid, Uniform};
use lrcfs::code::{Code, CodeError, Params, Positions};

use crate::oracle::{all_small_codes, build};
use crate::repairs::lone_repair;

fn restore(code: &Code) -> Code {
    Code::from_parts(code.construction(), code.params(), code.generator().to_vec(), code.groups().to_vec()).unwrap()
}

#[test]
fn auto_prefers_the_generalized_pyramid_code() {
    assert_eq!(build(Auto, 6, 3, 4), build(GeneralizedPyramid, 6, 3, 4));
    assert_eq!(build(Auto, 10, 5, 5), build(GeneralizedPyramid, 10, 5, 5));
    assert_eq!(build(Auto, 40, 10, 8), build(Pyramid, 40, 10, 8));
}

#[test]
fn names_round_trip() {
    for &construction in Construction::ALL {
        assert_eq!(construction.to_string().parse(), Ok(construction));
    }
    let error = "raid\n5".parse::<Construction>().unwrap_err().to_string();
    assert!(error.contains(r#""raid\n5""#) && error.contains("parity-local, glued"), "{error}");
}

#[test]
fn a_restored_code_is_the_same_and_repairs_as_cheaply() {
    assert!(all_small_codes(10).iter().all(|code| restore(code) == *code));
    for (construction, k, r, d) in [(Glued, 6, 3, 4), (Glued, 120, 20, 4), (ParityLocal, 60, 6, 6)] {
        let code = restore(&build(construction, k, r, d));
        for global in code.n() + 2 - d..code.n() {
            assert_eq!(lone_repair(&code, global).sources().len(), k - (k / r - 1) * (d - 3), "{code:?}");
        }
    }
}

#[test]
fn bad_parameters_get_the_reason_and_parameters_that_work() {
    let cases = [
        (Auto, 0, 3, 4, "at least 1"),
        (Auto, 6, 0, 4, "between 1 and k"),
        (Pyramid, 6, 7, 4, "between 1 and k"),
        (Pyramid, 6, 3, 1, "at least 2"),
        (Auto, 120, 10, 4, "more than 128 disks"),
        (Uniform, usize::MAX, usize::MAX, usize::MAX, "more than 128 disks"),
        (Glued, 7, 3, 4, "r must divide k"),
        (Glued, 6, 3, 5, "d must be 4"),
        (ParityLocal, 6, 6, 4, "less than k"),
        (ParityLocal, 6, 3, 6, "between 3 and r + 2"),
        (Uniform, 6, 3, 4, "groups of r + 1 = 4"),
        (GeneralizedPyramid, 40, 10, 8, "the search found no"),
    ];
    for (construction, k, r, d, reason) in cases {
        let error = Code::build(construction, Params { k, r, d }).unwrap_err();
        let (CodeError::Impossible { nearest, .. } | CodeError::NotFound { nearest, .. }) = &error else {
            panic!("{error}");
        };
        assert!(error.to_string().contains(reason) && error.to_string().contains(&nearest[0].to_string()), "{error}");
        assert!(nearest.iter().all(|&params| Code::build(construction, params).is_ok()), "{error}");
    }
}

#[test]
fn malformed_parts_are_refused() {
    let code = build(Auto, 6, 3, 4);
    let refused = |change: fn(&mut Construction, &mut Params, &mut Vec<u8>, &mut Vec<Option<u8>>)| {
        let (mut construction, mut params) = (code.construction(), code.params());
        let (mut generator, mut groups) = (code.generator().to_vec(), code.groups().to_vec());
        change(&mut construction, &mut params, &mut generator, &mut groups);
        matches!(Code::from_parts(construction, params, generator, groups), Err(CodeError::Malformed { .. }))
    };
    assert!(!refused(|_, _, _, _| ()));
    assert!(refused(|construction, _, _, _| *construction = Auto));
    assert!(refused(|_, params, _, _| params.r = 0));
    assert!(refused(|_, params, _, _| params.k = usize::MAX));
    assert!(refused(|_, _, generator, _| generator.truncate(59)));
    assert!(refused(|_, _, generator, _| generator[1] = 1));
    assert!(refused(|_, _, generator, _| generator[36] = 2));
    assert!(refused(|_, _, _, groups| groups.push(None)));
    assert!(refused(|_, _, _, groups| groups[9] = Some(255)));
    assert!(refused(|_, _, _, groups| groups[0] = Some(1)));
}

#[test]
fn damaged_parts_never_panic() {
    let mut random = Rng::with_seed(5);
    let mut accepted = 0;
    for code in all_small_codes(8).iter().cycle().take(4000) {
        let (mut generator, mut groups) = (code.generator().to_vec(), code.groups().to_vec());
        for _ in 0..random.usize(..6) {
            generator[random.usize(code.k() * code.k()..code.n() * code.k())] = random.u8(..3);
        }
        match random.u8(..3) {
            0 => groups.fill(None),
            1 => groups[random.usize(..code.n())] = Some(random.u8(..4)),
            _ => (),
        }
        let Ok(code) = Code::from_parts(code.construction(), code.params(), generator, groups) else { continue };
        accepted += 1;
        let lost: Positions = (0..code.n()).filter(|_| random.u8(..4) == 0).collect();
        let plan = code.plan(lost, Positions::all(code.n()) - lost, Positions::default());
        assert_eq!(plan.is_ok(), code.is_correctable(lost));
        assert_eq!(plan.is_ok(), code.losses_survivable(lost).is_some());
    }
    assert!(accepted > 1000);
}
