//! Pools whose labels, commit records or rows are wrong behind valid checksums, put to use.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use lrcfs::catalog::{Inode, decode_changes};
use lrcfs::code::Construction;
use lrcfs::pool::{Source, frame};
use lrcfs::upkeep::{Health, Job};

use super::exercise::{exercise, furnish};
use super::{edge, fuzz, mutate};
use crate::rig::{Rig, code, copy_tree, edit};

const JOURNAL: &[u8; 8] = b"lrcfsjnl";
/// A journal's name and an entry's offset.
const HEADING_BYTES: usize = 16;

/// A pool that was killed with all its rows in the journal, and is put back as it was for each seed.
struct Subject {
    rig: Rig,
}

impl Subject {
    fn new() -> Self {
        let mut rig = Rig::bare();
        rig.host.threaded = false;
        rig.tmpfs("", 256);
        rig.disks = (0..3).map(|disk| rig.dir(&format!("work/{disk}"))).collect();
        let rig = rig.format(code(Construction::Auto, 2, 2, 2), 0);
        let mount = rig.open();
        furnish(&mount);
        mount.crash();
        copy_tree(&rig.path("work"), &rig.path("pristine"));
        Self { rig }
    }

    /// The fresh copies of one file, on the disks that have it.
    fn reset(&self, name: &str) -> Vec<PathBuf> {
        fs::remove_dir_all(self.rig.path("work")).unwrap();
        copy_tree(&self.rig.path("pristine"), &self.rig.path("work"));
        self.rig.disks.iter().map(|disk| disk.join(name)).filter(|file| file.exists()).collect()
    }
}

fn reseal(rng: &mut Rng, magic: &[u8; 8], bytes: &mut [u8]) {
    let mut payload = frame::open_bytes(magic, bytes).unwrap().to_vec();
    mutate(rng, &mut payload);
    let sealed = frame::seal_bytes(magic, &payload);
    bytes[..sealed.len()].copy_from_slice(&sealed);
}

#[test]
fn forged_labels() {
    fuzz(250, || {
        let subject = Subject::new();
        move |rng| {
            let (files, seed) = (subject.reset("label.0"), rng.u64(..));
            for file in &files[..if rng.bool() { 1 } else { 3 }] {
                for file in [file.clone(), file.with_extension("1")] {
                    edit(&file, |bytes| reseal(&mut Rng::with_seed(seed), b"lrcfslbl", bytes));
                }
            }
            // The paths in a forged label could be anywhere, so only those of the pool are ever opened.
            let work = subject.rig.path("work");
            let _fence = subject.rig.host.fail(libc::ENOENT, move |call| call.disk.parent() != Some(&work));
            Source::locate(&subject.rig.host, &subject.rig.disks[0]).ok();
            exercise(&subject.rig, &subject.rig.source());
        }
    });
}

#[test]
fn forged_commit_records() {
    fuzz(250, || {
        let subject = Subject::new();
        move |rng| {
            let (files, seed) = (subject.reset("catalog"), rng.u64(..));
            for file in &files[..rng.usize(1..=files.len())] {
                edit(file, |bytes| {
                    bytes
                        .chunks_mut(8192)
                        .take(2)
                        .for_each(|slot| reseal(&mut Rng::with_seed(seed), b"lrcfsrec", slot));
                });
            }
            exercise(&subject.rig, &subject.rig.source());
        }
    });
}

type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

/// The rows in a journal, and the heading of the entry that would come next.
fn read_journal(file: &Path) -> (Rows, [u64; 2]) {
    let (bytes, mut rows, mut name, mut end) = (fs::read(file).unwrap(), Rows::new(), 0, 0);
    while let Ok(payload) = frame::open_bytes(JOURNAL, &bytes[end..]) {
        for (key, value) in decode_changes(&payload[HEADING_BYTES..]).unwrap() {
            match value {
                Some(value) => rows.insert(key.to_vec(), value.to_vec()),
                None => rows.remove(key),
            };
        }
        (name, end) = (u64::from_le_bytes(*payload.first_chunk().unwrap()), end + frame::sealed_bytes(payload.len()));
    }
    (rows, [name, end as u64])
}

/// One change to a row, of a kind that is chosen first so that rare kinds get their share.
fn forge_change(rng: &mut Rng, rows: &Rows) -> Vec<u8> {
    let tag = *rng.choice(b"CCDEEHIIIKLMMNOPRSSTVX").unwrap();
    let of_kind: Vec<_> = rows.iter().filter(|(key, _)| key[0] == tag).collect();
    let (mut key, mut value) = rng.choice(of_kind).map(|(key, value)| (key.clone(), Some(value.clone()))).unwrap();
    match rng.u8(..10) {
        0 => value = None,
        1 => mutate(rng, &mut key),
        2 => key.iter_mut().skip(1).rev().take(8).zip(edge(rng).to_le_bytes()).for_each(|(byte, new)| *byte = new),
        _ => value.iter_mut().for_each(|value| mutate(rng, value)),
    }
    let value_len = value.as_ref().map_or(u32::MAX, |value| value.len() as u32);
    [&(key.len() as u16).to_le_bytes()[..], &value_len.to_le_bytes(), &key, &value.unwrap_or_default()].concat()
}

#[test]
fn forged_rows() {
    fuzz(600, || {
        let subject = Subject::new();
        let (rows, heading) = read_journal(&subject.reset("journal")[0]);
        move |rng| {
            let mut payload = heading.map(u64::to_le_bytes).concat();
            (0..rng.u8(1..3)).for_each(|_| payload.extend(forge_change(rng, &rows)));
            for file in subject.reset("journal") {
                edit(&file, |bytes| {
                    bytes.truncate(heading[1] as usize);
                    bytes.extend(frame::seal_bytes(JOURNAL, &payload));
                });
            }
            exercise(&subject.rig, &subject.rig.source());
        }
    });
}

#[test]
fn a_scrub_ends_at_the_last_inode_number_there_is() {
    fuzz(1, || {
        |_| {
            let rig = Rig::new(code(Construction::Auto, 1, 1, 2), 2, 0);
            let mount = rig.open();
            mount.fs.edit(|rows| rows.set_inode(u64::MAX, Some(&Inode::default()))).unwrap();
            assert_eq!(mount.upkeep.scrub(None, &Job::new()).unwrap().state, Health::Failed);
        }
    });
}
