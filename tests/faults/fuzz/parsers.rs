//! The parsers that can be called by themselves.

use lrcfs::catalog::decode_changes;
use lrcfs::code::Construction::{Auto, Glued, Uniform};
use lrcfs::code::Positions;
use lrcfs::fs::{NewNode, ROOT, SetAttr, XattrMode};
use lrcfs::pool::{CodeSpec, frame};
use lrcfs::store::{SegmentId, parse_shard_name};

use super::exercise::ACL;
use super::{fuzz, mutate};
use crate::rig::{Rig, code};

#[test]
fn a_frame_gives_its_own_payload_or_none() {
    fuzz(5000, || {
        |rng| {
            let payload: Vec<_> = (0..rng.usize(..60)).map(|_| rng.u8(..)).collect();
            let mut bytes = frame::seal_bytes(b"anything", &payload);
            bytes.truncate(128);
            mutate(rng, &mut bytes);
            assert!(frame::open_bytes(b"anything", &bytes).ok().is_none_or(|found| found == payload));
        }
    });
}

#[test]
fn journal_changes_account_for_every_byte() {
    fuzz(5000, || {
        |rng| {
            let mut bytes = b"\x02\0\x03\0\0\0k1abc\x01\0\xff\xff\xff\xffk\x01\0\0\0\0\0e".to_vec();
            mutate(rng, &mut bytes);
            if let Some(changes) = decode_changes(&bytes) {
                let size = |(key, value): &(&[u8], Option<&[u8]>)| 6 + key.len() + value.map_or(0, <[u8]>::len);
                assert_eq!(changes.iter().map(size).sum::<usize>(), bytes.len());
            }
        }
    });
}

#[test]
fn only_a_shards_own_name_is_taken_for_it() {
    fuzz(5000, || {
        |rng| {
            let path = SegmentId { number: rng.u32(..), nonce: rng.u32(..) }.shard_name(0, rng.usize(..20));
            for name in path.split('/') {
                let mut name: Vec<char> = name.chars().collect();
                let at = rng.usize(..name.len());
                name.splice(at..at + rng.usize(..2), rng.choice(['0', '1', 'a', 'F', '.', '+', '-', ' ', 'é']));
                let name = String::from_iter(name);
                let is_own = |path: String| path.ends_with(&format!("/{name}"));
                assert!(parse_shard_name(&name).is_none_or(|(id, position)| is_own(id.shard_name(0, position))));
                assert!(
                    SegmentId::parse_bucket(&name).is_none_or(|bucket| is_own(SegmentId::bucket_folder(0, bucket)))
                );
            }
        }
    });
}

#[test]
fn a_stored_code_that_is_accepted_repairs_rightly() {
    fuzz(3000, || {
        let codes = [code(Auto, 2, 1, 2), code(Auto, 6, 3, 4), code(Glued, 4, 2, 4), code(Uniform, 4, 2, 5)];
        move |rng| {
            let mut bytes = frame::encode(&CodeSpec::of(rng.choice(&codes).unwrap()));
            mutate(rng, &mut bytes);
            let Some(code) = postcard::from_bytes::<CodeSpec>(&bytes).ok().and_then(|spec| spec.build()) else {
                return;
            };
            let mut stripe: Vec<_> = (0..code.n()).map(|_| [rng.u8(..), rng.u8(..)]).collect();
            let (data, parity) = stripe.split_at_mut(code.k());
            let data: Vec<_> = data.iter().map(|block| &block[..]).collect();
            code.encode(&data, &mut parity.iter_mut().map(|block| &mut block[..]).collect::<Vec<_>>()).unwrap();
            let position = rng.usize(..code.n());
            let lost = Positions::single(position);
            code.losses_survivable(lost);
            if let Ok(plan) = code.plan(lost, Positions::all(code.n()) - lost, Positions::default()) {
                let (sources, mut block): (Vec<_>, _) =
                    (plan.sources().iter().map(|&it| &stripe[it][..]).collect(), [0; 2]);
                plan.apply(&sources, &mut [&mut block]).unwrap();
                assert_eq!(block, stripe[position]);
            }
        }
    });
}

#[test]
fn an_acl_is_refused_or_can_be_inherited_and_changed() {
    let rig = Rig::new(code(Auto, 1, 1, 2), 2, 0);
    let mount = rig.open();
    let fs = mount.fs.clone();
    fuzz(2000, || {
        move |rng| {
            let mut acl = ACL.to_vec();
            mutate(rng, &mut acl);
            let set = |name: &[u8]| fs.set_xattr(ROOT, name, &acl, XattrMode::Any, false);
            if let Err(error) = set(b"system.posix_acl_default").and(set(b"system.posix_acl_access")) {
                assert_eq!(error.errno(), libc::EINVAL);
            }
            let file = fs.create_unnamed(ROOT, &NewNode { mode: libc::S_IFREG | 0o666, ..NewNode::default() }).unwrap();
            assert_eq!(file.mode & !0o666, libc::S_IFREG);
            fs.setattr(file.ino, &SetAttr { mode: Some(0o640), ..SetAttr::default() }).unwrap();
            fs.forget(file.ino).unwrap();
        }
    });
}
