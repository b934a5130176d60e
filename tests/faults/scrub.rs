//! The scrub: what it finds, what it reports, and when it runs.

use std::fs;
use std::time::{Duration, Instant};

use lrcfs::fs::{NewNode, ROOT};
use lrcfs::store::{BLOCK_BYTES, PAYLOAD_BYTES, parse_shard_name};
use lrcfs::upkeep::{Health, Job, UpkeepError};

use crate::host::Op;
use crate::rig::{KIB, MIB, POOL_ID, Rig, default_code, edit, eventually, shard_bytes, shards};

#[test]
fn parity_that_passes_its_checksum_and_disagrees_with_the_data_is_corrected() {
    let rig = Rig::filled();
    let shard = shards(&rig.disks[9]).remove(0);
    let (id, position) = parse_shard_name(shard.file_name().unwrap().to_str().unwrap()).unwrap();
    let stamp = |block: &mut [u8]| {
        let place = (position as u64).to_le_bytes();
        let key = [&POOL_ID.to_le_bytes()[..], &id.number.to_le_bytes(), &id.nonce.to_le_bytes(), &place].concat();
        block[PAYLOAD_BYTES..].fill(0);
        let checksum = blake3::keyed_hash(&key.try_into().unwrap(), block);
        block[PAYLOAD_BYTES..].copy_from_slice(&checksum.as_bytes()[..BLOCK_BYTES - PAYLOAD_BYTES]);
    };
    let sound = fs::read(&shard).unwrap();
    edit(&shard, |bytes| {
        stamp(&mut bytes[..BLOCK_BYTES]);
        assert!(*bytes == sound, "this test stamps blocks as the store does");
        bytes[0] ^= 1;
        stamp(&mut bytes[..BLOCK_BYTES]);
    });
    let mount = rig.mount();
    let report = mount.upkeep.scrub(None, &Job::new()).unwrap();
    assert_eq!((report.rebuilt_bytes, mount.disk(9).checksum_errors), (BLOCK_BYTES as u64, 1));
    assert!(fs::read(&shard).unwrap() == sound);
}

#[test]
fn lost_files_are_listed_by_path_and_the_pool_is_well_once_they_are_gone() {
    let rig = Rig::new(default_code(), 10, 0);
    let mount = rig.open();
    mount.put("victim", 100 * KIB);
    mount.put("neighbour", MIB);
    let dir = mount.fs.create(ROOT, b"dir", &NewNode { mode: libc::S_IFDIR, ..NewNode::default() }).unwrap().ino;
    mount.fs.link(mount.ino("victim"), dir, b"link\n").unwrap();
    mount.upkeep.create_snapshot(b"before").unwrap();
    drop(mount);
    for disk in [0, 1, 2, 3, 8, 9] {
        edit(&shards(&rig.disks[disk])[0], |bytes| bytes[0] ^= 1);
    }

    // The first stripe also holds a block each at 64 and 128 KiB, so both files have lost bytes.
    let lost = [r"dir/link\n", "neighbour", "victim"];
    let lost = [lost.map(|path| format!(".snapshots/before/{path}")), lost.map(String::from)].concat();
    let mount = rig.mount();
    for _ in 0..2 {
        let report = mount.upkeep.scrub(None, &Job::new()).unwrap();
        assert_eq!((report.state, &report.lost_files), (Health::Failed, &lost));
    }
    assert!(mount.events("data-lost") > 0);
    drop(mount);
    let mount = rig.mount();
    assert_eq!(mount.status().state, Health::Failed);
    assert_eq!(mount.upkeep.repair(&Job::new()).unwrap().lost_files, lost);

    mount.fs.unlink(dir, b"link\n").unwrap();
    mount.fs.rmdir(ROOT, b"dir").unwrap();
    mount.remove("victim");
    mount.write("neighbour", 0, &[1; 100 * KIB]).unwrap();
    mount.verify();
    assert_eq!(mount.upkeep.scrub(None, &Job::new()).unwrap().lost_files, lost[..3]);
    mount.upkeep.delete_snapshot(b"before", &Job::new()).unwrap();
    mount.wait_until_healthy();
    drop(mount);
    rig.assert_whole();
}

#[test]
fn a_scrub_resumes_after_a_remount_and_skips_nothing() {
    let rig = Rig::filled();
    rig.open().put("large", 10 * MIB);
    rig.disks[..3].iter().flat_map(|disk| shards(disk)).for_each(|shard| edit(&shard, |bytes| bytes[0] ^= 1));
    let all: u64 = rig.disks.iter().map(|disk| shard_bytes(disk)).sum();
    let (job, _rule) = rig.host.cancel_after(65, Op::Read);
    assert!(matches!(rig.open().upkeep.scrub(None, &job), Err(UpkeepError::Interrupted)));
    assert_eq!((rig.inspect().unfinished, rig.inspect().last_scrub), (vec!["scrub".into()], None));

    let tape = rig.host.tape();
    rig.open().upkeep.scrub(None, &Job::new()).unwrap();
    assert!(tape.shard_bytes(Op::Read) < all * 6 / 10);
    assert!(rig.inspect().unfinished.is_empty() && rig.inspect().last_scrub.is_some());
    rig.assert_whole();
}

/// A busy machine only makes it slower, so this cannot fail by chance.
#[test]
fn a_scrub_keeps_to_its_rate() {
    let rig = Rig::filled();
    let (mount, began, rate) = (rig.mount(), Instant::now(), 8 * MIB as u64);
    let report = mount.upkeep.scrub(Some(rate), &Job::new()).unwrap();
    assert!(report.read_bytes > rate && report.read_bytes as f64 <= 1.05 * rate as f64 * began.elapsed().as_secs_f64());
}

#[test]
fn a_scheduled_scrub_mends_what_nobody_reads() {
    let mut rig = Rig::filled();
    rig.settings.scrub_every = Some(Duration::from_secs(2));
    let mount = rig.mount();
    let shard = shards(&rig.disks[8]).remove(1);
    let sound = fs::read(&shard).unwrap();
    mount.under_load(|| {
        eventually("one scrub is done", || mount.events("scrub-done") > 0);
        edit(&shard, |bytes| bytes[9] ^= 1);
        eventually("another has mended the shard", || fs::read(&shard).unwrap() == sound);
    });
}

#[test]
fn a_scrub_finds_rows_that_disagree() {
    let rig = Rig::filled();
    let mount = rig.open();
    mount.fs.edit(|rows| rows.add_references(1 << 32..(1 << 32) + 10, 1)).unwrap();
    let report = mount.upkeep.scrub(None, &Job::new()).unwrap();
    assert!(report.state == Health::Failed && report.notes[0].contains("reference counts"), "{report:?}");
}

#[test]
fn a_scrub_that_cannot_write_still_reads_every_block() {
    let mut rig = Rig::new(default_code(), 10, 0);
    rig.settings.segment_bytes = 16 * MIB as u64;
    rig.open().put("file", 7 * MIB);
    edit(&shards(&rig.disks[9])[0], |bytes| *bytes.last_mut().unwrap() ^= 1);
    let mount = rig.open_read_only();
    let report = mount.upkeep.scrub(None, &Job::new()).unwrap();
    assert_eq!((report.state, report.rebuilt_bytes, mount.disk(9).checksum_errors), (Health::Degraded, 0, 1));
}
