//! Rebuilds: interrupted, hit by another failure, and started unasked.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use lrcfs::upkeep::{DiskState, Health, Job, UpkeepError};

use crate::host::{Call, Op};
use crate::rig::{KIB, MIB, Rig, default_code, each, shard_bytes, shards};

fn large(disks: usize, spares: usize) -> Rig {
    let rig = Rig::new(default_code(), disks, spares).fill();
    rig.open().put("large", 12 * MIB);
    rig
}

/// The segment's number, from its shard's name.
fn segment(call: &Call) -> u32 {
    u32::from_str_radix(&call.name.rsplit('/').next().unwrap()[..8], 16).unwrap()
}

#[test]
fn a_rebuild_that_was_cancelled_or_killed_resumes_where_it_was() {
    each([(false, false), (false, true), (true, false), (true, true)], |(is_killed, is_asked_again)| {
        let rig = large(10, 0);
        let bytes = shard_bytes(&rig.disks[2]);
        rig.wipe(2);
        let (mount, tape) = (rig.open(), rig.host.tape());
        let (job, _rule) = rig.host.cancel_after(6, Op::Write);
        assert!(matches!(mount.upkeep.replace(&rig.disks[2], None, &job), Err(UpkeepError::Interrupted)));
        assert_eq!(mount.status().unfinished, ["replace"]);
        if is_killed {
            mount.crash()
        } else {
            drop(mount)
        }

        if is_asked_again {
            rig.open().upkeep.replace(&rig.disks[2], None, &Job::new()).unwrap();
        } else {
            rig.mount().wait_until_healthy();
        }
        let written = tape.shard_bytes(Op::Write);
        assert!(written <= bytes + 256 * KIB as u64, "wrote {written} for {bytes}");
        assert_eq!(rig.inspect().disks.len(), 10);
        rig.assert_whole();
    });
}

#[test]
fn a_rebuild_outlasts_the_loss_of_its_sources_or_of_its_target() {
    each([&[0, 1][..], &[2]], |failing| {
        let rig = large(10, 0);
        rig.wipe(2);
        let mount = rig.mount();
        let paths: Vec<_> = failing.iter().map(|&disk| rig.disks[disk].clone()).collect();
        let writes = Arc::new(AtomicUsize::new(0));
        let rule = rig.host.fail(libc::EIO, move |call| {
            writes.fetch_add(call.is_on_shard(Op::Write).into(), SeqCst) >= 4 && paths.contains(&call.disk)
        });
        let result = mount.upkeep.replace(&rig.disks[2], None, &Job::new());
        if failing == [2] {
            assert!(matches!(result, Err(UpkeepError::Unfinished(_))), "{result:?}");
        } else {
            assert_eq!(result.unwrap().lost_files, [""; 0]);
            assert_eq!(mount.disk(2).state, DiskState::Online);
        }
        mount.verify();
        failing.iter().for_each(|&disk| rig.wipe(disk));
        drop(rule);
        for &disk in failing {
            mount.wait_until("it is gone", |status| {
                let at_path = status.disks.iter().filter(|it| rig.disks[disk] == std::path::Path::new(&it.path));
                at_path.clone().all(|it| matches!(it.state, DiskState::Missing | DiskState::Failed))
            });
            mount.upkeep.replace(&rig.disks[disk], None, &Job::new()).unwrap();
        }
        mount.wait_until_healthy();
        drop(mount);
        rig.assert_whole();
    });
}

#[test]
fn the_most_endangered_segments_are_rebuilt_first() {
    let rig = large(10, 0);
    let count = shards(&rig.disks[0]).len() as u32;
    let lose =
        |disk: usize, segment: u32| std::fs::remove_file(&shards(&rig.disks[disk])[segment as usize - 1]).unwrap();
    lose(1, count - 1);
    lose(2, count - 1);
    lose(3, 3);
    rig.wipe(0);
    let tape = rig.host.tape();
    rig.open().upkeep.replace(&rig.disks[0], None, &Job::new()).unwrap();
    let mut order: Vec<_> = tape.calls(|call| call.is_on_shard(Op::Write)).iter().map(segment).collect();
    order.dedup();
    assert_eq!(order[..3], [count - 1, 3, 1]);
    rig.assert_whole();
}

#[test]
fn a_lost_disk_is_rebuilt_unasked_onto_a_spare_or_surplus_disks_after_the_grace_time() {
    each([(10, 1), (13, 0)], |(disks, spares)| {
        let mut rig = large(disks, spares);
        assert!(rig.disks[disks..].iter().all(|spare| shards(spare).is_empty()));
        rig.take_away(&[1]);
        let (mount, tape) = (rig.mount(), rig.host.tape());
        mount.wait_until("the catalog has all its copies", |status| status.catalog_copies == 5);
        std::thread::sleep(Duration::from_millis(1500));
        assert_eq!(tape.shard_bytes(Op::Write), 0);
        drop(mount);
        rig.bring_back(&[1]);

        rig.settings.rebuild_after = Duration::from_secs(1);
        let mount = rig.mount();
        mount.put("open", 500 * KIB);
        mount.fs.sync().unwrap();
        rig.take_away(&[1]);
        mount.wait_until("it is rebuilt", |status| {
            mount.events("rebuild-done") > 0 && status.degraded_segments == 0 && status.losses_survivable == 3
        });
        drop(mount);
        rig.take_away(&[0, 2, 3]);
        rig.open_read_only().verify();
    });
}

#[test]
fn a_rebuild_is_spread_over_the_surplus_disks() {
    let rig = large(14, 0);
    rig.take_away(&[1]);
    let (mount, tape) = (rig.mount(), rig.host.tape());
    mount.upkeep.repair(&Job::new()).unwrap();
    assert!(tape.shard_disks(Op::Write).len() > 1 && mount.status().degraded_segments == 0);
}

#[test]
fn a_disk_that_is_present_is_replaced_under_load_by_copying() {
    let mut rig = large(10, 0);
    let (mount, new) = (rig.mount(), rig.dir("new"));
    let report = mount.under_load(|| mount.upkeep.replace(&rig.disks[0], Some(&new), &Job::new()).unwrap());
    assert!(report.moved_bytes > 0 && report.state == Health::Healthy, "{report:?}");
    drop(mount);
    assert_eq!(std::fs::read_dir(std::mem::replace(&mut rig.disks[0], new)).unwrap().count(), 0);
    rig.assert_whole();
}

#[test]
fn of_several_lost_disks_each_successor_gets_the_shards_of_its_own() {
    let rig = Rig::filled();
    [0, 1, 5].into_iter().for_each(|disk| rig.wipe(disk));
    let mount = rig.open();
    for disk in [0, 1, 5] {
        mount.upkeep.replace(&rig.disks[disk], None, &Job::new()).unwrap();
    }
    drop(mount);
    rig.assert_whole();
}
