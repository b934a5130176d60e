//! Silent damage to shards, catalog copies, journals and labels: right bytes, counted against the disk, and mended.

use std::fs;
use std::path::{Path, PathBuf};

use lrcfs::pool::Label;
use lrcfs::upkeep::{DiskState, Health, Job};

use crate::mount::Mount;
use crate::rig::{KIB, MIB, Rig, default_code, each, edit, eventually, shards};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Harm {
    Flipped,
    Zeroed,
    Truncated,
    Deleted,
    /// Overwritten with a sound file of its kind that does not belong there.
    Swapped,
    /// Overwritten with what it held earlier.
    Restored,
}

use Harm::*;

const HARMS: [Harm; 6] = [Flipped, Zeroed, Truncated, Deleted, Swapped, Restored];

impl Harm {
    fn apply(self, file: &Path, other: &Path, old: &Path) {
        match self {
            Flipped => edit(file, |bytes| bytes.iter_mut().skip(50).step_by(4 * KIB).for_each(|byte| *byte ^= 4)),
            Zeroed => edit(file, |bytes| bytes.fill(0)),
            Truncated => edit(file, |bytes| bytes.truncate(60)),
            Deleted => fs::remove_file(file).unwrap(),
            Swapped => edit(file, |bytes| *bytes = fs::read(other).unwrap()),
            Restored => edit(file, |bytes| *bytes = fs::read(old).unwrap()),
        }
    }
}

/// Each harm, before the mount and during it.
fn cases() -> impl Iterator<Item = (Harm, bool)> {
    HARMS.into_iter().flat_map(|harm| [(harm, false), (harm, true)])
}

fn mount_harmed(rig: &Rig, is_mounted: bool, harm: impl FnOnce()) -> Mount<'_> {
    let mount = is_mounted.then(|| rig.mount());
    mount.iter().for_each(Mount::wait_until_healthy);
    harm();
    mount.unwrap_or_else(|| rig.mount())
}

/// The disk that has one position of the oldest segment, and that shard.
fn shard_at(rig: &Rig, position: usize) -> (usize, PathBuf) {
    let mut firsts = rig.disks.iter().map(|disk| shards(disk).remove(0)).enumerate();
    firsts.find(|(_, shard)| shard.extension().unwrap() == position.to_string().as_str()).unwrap()
}

#[track_caller]
fn assert_blamed(mount: &Mount, disks: &[usize]) {
    let blamed = || -> Vec<_> {
        (0..).zip(mount.status().disks).filter(|(_, disk)| disk.checksum_errors > 0).map(|(index, _)| index).collect()
    };
    mount.wait_until(&format!("disks {disks:?} are blamed"), |_| blamed() == disks);
}

#[test]
fn a_damaged_shard_is_mended_after_the_read_that_finds_it() {
    each(cases(), |(harm, is_mounted)| {
        let rig = Rig::filled();
        let ((disk, shard), (_, other)) = (shard_at(&rig, 1), shard_at(&rig, 2));
        let (sound, old) = (fs::read(&shard).unwrap(), rig.path("old"));
        fs::write(&old, &sound[..64 * KIB]).unwrap();
        let mount = mount_harmed(&rig, is_mounted, || harm.apply(&shard, &other, &old));
        mount.verify();
        assert_blamed(&mount, &[disk]);
        eventually("the shard is as it was", || fs::read(&shard).is_ok_and(|bytes| bytes == sound));
        mount.wait_until_healthy();
        drop(mount);
        assert!(rig.inspect().disks[disk].checksum_errors > 0, "the count outlives the mount");
        rig.assert_whole();
    });
}

#[test]
fn a_shard_that_is_still_being_written_is_mended_too() {
    each([Flipped, Truncated, Deleted], |harm| {
        let rig = Rig::new(default_code(), 10, 0);
        let mount = rig.mount();
        mount.put("file", 900 * KIB);
        mount.fs.sync().unwrap();
        let (disk, shard) = shard_at(&rig, 0);
        harm.apply(&shard, &shard, &shard);
        mount.verify();
        assert_blamed(&mount, &[disk]);
        mount.wait_until_healthy();
        drop(mount);
        rig.assert_whole();
    });
}

#[test]
fn bad_blocks_on_every_disk_are_no_loss_while_each_stripe_decodes() {
    let rig = Rig::filled();
    for (index, disk) in rig.disks.iter().enumerate() {
        edit(&shards(disk)[0], |bytes| bytes[index * 16 * KIB] ^= 1);
    }
    let mount = rig.mount();
    mount.verify();
    assert_ne!(mount.status().state, Health::Failed);
    assert_eq!(mount.upkeep.scrub(None, &Job::new()).unwrap().state, Health::Healthy);
    drop(mount);
    rig.assert_whole();
}

#[test]
fn a_damaged_catalog_copy_is_mended() {
    each(cases(), |(harm, is_mounted)| {
        let (rig, stranger) = (Rig::filled(), Rig::new(default_code(), 10, 0));
        let disk = rig.holders()[0];
        let old = rig.back_up(disk).join("catalog");
        rig.open().put_set("second");
        let other = stranger.disks[stranger.holders()[0]].join("catalog");
        let mount = mount_harmed(&rig, is_mounted, || harm.apply(&rig.disks[disk].join("catalog"), &other, &old));
        mount.verify();
        mount.put("more", MIB);
        mount.fs.checkpoint().unwrap();
        if is_mounted {
            // All that reads needed may have been in memory.
            mount.upkeep.scrub(None, &Job::new()).unwrap();
        }
        assert_blamed(&mount, &[disk]);
        mount.wait_until_healthy();
        drop(mount);
        rig.assert_whole();
    });
}

#[test]
fn bad_catalog_pages_are_mended_after_the_read_that_finds_them() {
    let rig = Rig::filled();
    let holders = rig.holders();
    let records = 16 * KIB;
    for &disk in &holders[..4] {
        edit(&rig.disks[disk].join("catalog"), |bytes| bytes[records..].fill(0));
    }
    let mount = rig.mount();
    mount.verify();
    assert_blamed(&mount, &holders[..4]);
    mount.wait_until_healthy();
    drop(mount);
    rig.assert_whole();
}

#[test]
fn one_catalog_copy_after_another_is_made_again() {
    let rig = Rig::filled();
    let mount = rig.mount();
    for round in 0..3 {
        fs::remove_file(rig.disks[rig.holders()[round]].join("catalog")).unwrap();
        mount.put(&format!("file{round}"), KIB);
        mount.fs.checkpoint().unwrap();
        mount.wait_until_healthy();
    }
    drop(mount);
    rig.assert_whole();
}

#[test]
fn commits_survive_damage_to_all_journals_but_one() {
    each(HARMS, |harm| {
        let rig = Rig::filled();
        let (holders, mount) = (rig.holders(), rig.open());
        mount.put("early", KIB);
        mount.fs.sync().unwrap();
        let old = rig.back_up(holders[0]).join("journal");
        for index in 0..4 {
            mount.put(&format!("late{index}"), 20 * KIB);
            mount.fs.sync().unwrap();
        }
        mount.crash();
        for &disk in &holders[..4] {
            harm.apply(&rig.disks[disk].join("journal"), &rig.disks[disk].join("catalog"), &old);
        }
        let mount = rig.mount();
        mount.verify();
        assert_blamed(&mount, &holders[..4]);
        mount.put_set("second");
        mount.wait_until_healthy();
        drop(mount);
        rig.assert_whole();
    });
}

#[test]
fn commits_after_damage_to_every_journal_are_safe() {
    each([Zeroed, Truncated, Deleted].into_iter().flat_map(|harm| [(harm, false), (harm, true)]), |(harm, is_open)| {
        let rig = Rig::filled();
        let mount = is_open.then(|| rig.open());
        for journal in rig.holders().into_iter().map(|disk| rig.disks[disk].join("journal")) {
            harm.apply(&journal, &journal, &journal);
        }
        let mount = mount.unwrap_or_else(|| rig.open());
        for index in 0..3 {
            mount.put(&format!("file{index}"), KIB);
            mount.fs.sync().unwrap();
        }
        assert!(rig.holders().iter().all(|&disk| rig.disks[disk].join("journal").exists()));
        mount.crash();
        let mount = rig.mount();
        mount.verify();
        mount.wait_until_healthy();
    });
}

#[test]
fn a_damaged_label_is_written_again() {
    each(cases(), |(harm, is_mounted)| {
        let rig = Rig::new(default_code(), 10, 0);
        let harmed = [(1, "label.0"), (2, "label.1"), (3, "label.1"), (5, "label.1")];
        let old = harmed.map(|(disk, name)| rig.back_up(disk).join(name));
        let rig = rig.fill();
        let read = |disk: usize, name: &str| Label::from_bytes(&fs::read(rig.disks[disk].join(name)).ok()?).ok();
        let ids: Vec<_> = (0..10).map(|disk| read(disk, "label.0").unwrap().disk).collect();
        // The threads start last: mending one label writes all, which would hide the harm to the others.
        let mount = is_mounted.then(|| rig.open());
        for ((disk, name), old) in harmed.iter().zip(&old) {
            harm.apply(&rig.disks[*disk].join(name), &rig.disks[disk + 4].join(name), old);
        }
        let mount = mount.unwrap_or_else(|| rig.open());
        mount.upkeep.start();
        // At a mount, an old label beside a new one is what a power cut leaves too.
        if harm != Restored || is_mounted {
            assert_blamed(&mount, &harmed.map(|(disk, _)| disk));
        }
        eventually("the labels are sound", || {
            let is_sound = |disk: usize, label: Label| label.disk == ids[disk] && label.roster.epoch.number > 3;
            harmed.iter().all(|&(disk, name)| read(disk, name).is_some_and(|label| is_sound(disk, label)))
        });
        mount.verify();
        assert_eq!((mount.status().state, mount.events("disk-lost")), (Health::Healthy, 0));
        drop(mount);
        rig.assert_whole();
    });
}

#[test]
fn a_disk_without_either_label_is_taken_back_with_its_shards() {
    let rig = Rig::filled();
    let mount = rig.mount();
    for name in ["label.0", "label.1"] {
        edit(&rig.disks[9].join(name), |bytes| bytes.fill(0));
    }
    mount.wait_for_disk(9, DiskState::Missing);
    mount.verify();
    assert_eq!(mount.upkeep.replace(&rig.disks[9], None, &Job::new()).unwrap().state, Health::Healthy);
    drop(mount);
    rig.assert_whole();
}

#[test]
fn shards_on_the_wrong_disks_are_not_collected_while_nothing_else_decodes() {
    let rig = Rig::filled();
    let misplaced = |disk: usize| {
        let shard = shards(&rig.disks[disk]).remove(0);
        (rig.disks[9].join(shard.strip_prefix(&rig.disks[disk]).unwrap()), shard)
    };
    let moves = [0, 1, 2, 4, 5].map(misplaced);
    moves.iter().for_each(|(wrong, right)| fs::rename(right, wrong).unwrap());
    assert_eq!(rig.open().upkeep.repair(&Job::new()).unwrap().state, Health::Failed);
    moves.iter().for_each(|(wrong, right)| fs::rename(wrong, right).unwrap());
    let mount = rig.mount();
    mount.verify();
    mount.wait_until_healthy();
}
