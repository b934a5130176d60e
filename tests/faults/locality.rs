//! What reads and rebuilds cost, counted in the bytes that they ask of the disks.

use std::collections::BTreeSet;

use lrcfs::code::Construction::{Auto, Glued, ParityLocal, Uniform};
use lrcfs::fs::Wait;
use lrcfs::upkeep::{Health, Job};

use crate::host::Op;
use crate::rig::{KIB, MIB, Rig, code, default_code, each, shard_bytes, shards};

#[test]
fn a_rebuild_reads_the_cheapest_repair_set_and_nothing_else() {
    // The code, and the disks read for a disk in a group and for one outside.
    each([(Auto, 6, 3, 4, 6), (Glued, 6, 3, 4, 5), (ParityLocal, 6, 3, 4, 5), (Uniform, 6, 3, 6, 3)], |case| {
        let (construction, k, r, d, global_reads) = case;
        let code = code(construction, k, r, d);
        let rig = Rig::new(code.clone(), code.n(), 0);
        rig.open().put("file", 2 * MIB);
        for disk in 0..code.n() {
            let bytes = shard_bytes(&rig.disks[disk]);
            rig.wipe(disk);
            let (mount, tape) = (rig.open(), rig.host.tape());
            let reads = if mount.disk(disk).group.is_some() { r } else { global_reads };
            assert_eq!(mount.upkeep.replace(&rig.disks[disk], None, &Job::new()).unwrap().state, Health::Healthy);
            assert_eq!(tape.shard_bytes(Op::Read), bytes * reads as u64, "disk {disk}");
            let names: BTreeSet<_> =
                tape.calls(|call| call.is_on_shard(Op::Read)).into_iter().map(|it| it.name).collect();
            assert_eq!(names.len(), reads * shards(&rig.disks[disk]).len(), "disk {disk}");
            assert_eq!(tape.shard_bytes(Op::Write), bytes, "disk {disk}");
        }
        rig.assert_whole();
    });
}

#[test]
fn a_degraded_stream_reads_no_more_than_a_healthy_one() {
    let mut rig = Rig::new(default_code(), 10, 0);
    rig.settings.segment_bytes = 16 * MIB as u64;
    rig.open().put("file", 30 * MIB);
    let cost = |gone: &[usize]| {
        rig.take_away(gone);
        let (mount, tape) = (rig.open_read_only(), rig.host.tape());
        mount.verify();
        assert_eq!(mount.status().repairs.global, 0);
        drop(mount);
        rig.bring_back(gone);
        tape.shard_bytes(Op::Read)
    };
    let healthy = cost(&[]);
    assert!(healthy < 30 * MIB as u64 * 115 / 100, "{healthy}");
    for gone in [&[0][..], &[6], &[2, 5, 9]] {
        assert_eq!(cost(gone), healthy, "without {gone:?}");
    }
}

#[test]
fn a_small_read_touches_one_disk_or_else_the_rest_of_its_group() {
    let rig = Rig::filled();
    let mount = rig.open_read_only();
    let read = |offset: usize| {
        let tape = rig.host.tape();
        mount.fs.read(mount.ino("first"), offset as u64, &mut [0; 4 * KIB], Wait::Yes).unwrap();
        tape.shard_disks(Op::Read)
    };
    let offsets = || (0..20).rev().map(|index| index * 4 * lrcfs::store::PAYLOAD_BYTES + 14 * KIB);
    offsets().for_each(|offset| assert_eq!(read(offset).len(), 1));

    rig.take_away(&[1]);
    mount.upkeep.tick();
    mount.wait_for_disk(1, lrcfs::upkeep::DiskState::Missing);
    let group: BTreeSet<_> = [0, 2, 3].map(|disk| rig.disks[disk].clone()).into();
    let touched: Vec<_> = offsets().map(read).collect();
    assert!(touched.iter().all(|disks| disks.len() == 1 || *disks == group) && touched.contains(&group), "{touched:?}");
}
