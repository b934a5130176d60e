//! The fast paths of reading and writing: right bytes under faults, and the order in which the disks are asked.

use std::collections::HashMap;
use std::time::Duration;

use lrcfs::fs::{FsError, Reader, Wait};

use crate::host::Op;
use crate::rig::{KIB, MIB, Rig, default_code, each, edit, random_bytes, shards};

fn with_segments_of(mib: usize) -> Rig {
    let mut rig = Rig::new(default_code(), 10, 0);
    rig.settings.segment_bytes = (mib * MIB) as u64;
    rig
}

#[test]
fn scattered_reads_and_borrowed_streams_are_right_despite_rot() {
    let rig = with_segments_of(16);
    let mount = rig.open();
    mount.put("file", 24 * MIB);
    for (offset, len) in [(5 * MIB + 1, 10), (9 * MIB - 70 * KIB, 200 * KIB), (25 * MIB, MIB)] {
        mount.write("file", offset, &random_bytes("patch", len)).unwrap();
    }
    drop(mount);
    for shard in [0, 5].into_iter().flat_map(|disk| shards(&rig.disks[disk])) {
        edit(&shard, |bytes| bytes.iter_mut().step_by(50 * KIB).for_each(|byte| *byte ^= 1));
    }
    let (mount, expected) = (rig.open_read_only(), rig.files.lock()["file"].clone());
    let has_loan = |offset: usize, len: usize| {
        let (mut buffer, reader) = (vec![0xAA; len], Reader { borrows: true, ..Wait::Yes.into() });
        let found = mount.fs.gather(mount.ino("file"), offset as u64, &mut buffer, reader).unwrap();
        let wanted = &expected[offset..expected.len().min(offset + len)];
        assert!(found.slices(&buffer).concat() == wanted, "{len} bytes at {offset}");
        found.has_loan()
    };
    let mut rng = fastrand::Rng::with_seed(1);
    (0..1000).for_each(|_| _ = has_loan(rng.usize(..expected.len()), rng.usize(1..=32 * KIB)));
    let lent = (0..expected.len()).step_by(MIB - 5).filter(|offset| has_loan(*offset, MIB - 5)).count();
    assert!(lent >= 12, "{lent}");
    assert!(mount.disk(0).checksum_errors > 0 && mount.disk(1).checksum_errors == 0);
}

#[test]
fn what_streams_have_read_leaves_room_to_read_ahead() {
    let mut rig = with_segments_of(4);
    rig.open().put("in short segments", 110 * MIB);
    rig.settings.segment_bytes = 64 * MIB as u64;
    rig.open().put("long", 40 * MIB);
    rig.host.threaded = false;
    let mount = rig.open_read_only();
    mount.read(mount.ino("in short segments")).unwrap();
    let tape = rig.host.tape();
    (0..20).for_each(|mib| _ = mount.fs.read(mount.ino("long"), mib << 20, &mut vec![0; MIB], Wait::Yes).unwrap());
    let fetched = tape.shard_bytes(Op::Read) as usize / MIB;
    assert!(fetched >= 35, "{fetched} MiB fetched for 20 read");
}

#[test]
fn streams_that_overtake_one_another_keep_their_own_order_and_survive_a_crash() {
    let rig = with_segments_of(64);
    let (mount, tape) = (rig.open(), rig.host.tape());
    let dying = rig.disks[2].clone();
    let _slow = rig.host.rule(move |call| {
        if call.is_on_shard(Op::Write) {
            std::thread::sleep(Duration::from_millis(fastrand::u64(..40)));
        }
        let dies = call.disk == dying && call.is_on_shard(Op::Write) && call.offset >= 3 * MIB as u64;
        if dies { Err(std::io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    });
    each(["a", "b", "c", "d"], |name| {
        mount.create(name).unwrap();
        for (index, piece) in random_bytes(name, 40 * MIB).chunks(MIB).enumerate() {
            assert_eq!(mount.write(name, index * MIB, piece).unwrap(), MIB);
            if index == 39 || (name == "a" && index % 13 == 0) {
                mount.fs.sync().unwrap();
            }
        }
    });
    mount.crash();

    // By shard: how far it is written, and whether all that is synced.
    let mut shards = HashMap::new();
    for call in
        tape.calls(|call| call.disk != rig.disks[2] && (call.is_on_shard(Op::Write) || call.is_on_shard(Op::Sync)))
    {
        let (end, synced) = shards.entry(call.name.clone()).or_insert((0, false));
        assert!(call.op == Op::Sync || call.offset == *end, "{call:?} after {end}");
        (*end, *synced) = (*end + call.bytes, call.op == Op::Sync);
    }
    assert!(shards.values().all(|(_, synced)| *synced), "{shards:?}");
    rig.take_away(&[0, 7]);
    rig.open_read_only().verify();
}

#[test]
fn a_small_write_does_not_wait_for_streams_that_wait_for_the_disks() {
    let rig = with_segments_of(64);
    let (mount, bytes) = (rig.open(), vec![7; MIB]);
    let files = ["a", "b", "small"].map(|name| mount.create(name).unwrap());
    let write = |ino, mib: u64, bytes: &[u8], wait| mount.fs.write(ino, mib << 20, bytes, false, wait);
    files[..2].iter().for_each(|&ino| (0..9).for_each(|mib| _ = write(ino, mib, &bytes, Wait::Yes).unwrap()));
    mount.fs.sync().unwrap();
    let hang = rig.host.hang(|call| call.is_on_shard(Op::Write));
    for &ino in &files[..2] {
        let held_back = (9..60).find_map(|mib| write(ino, mib, &bytes, Wait::No).err());
        assert!(matches!(held_back, Some(FsError::WouldBlock)), "{held_back:?}");
    }
    assert_eq!(write(files[2], 0, b"small", Wait::No).unwrap(), 5);
    drop(hang);
}

#[test]
fn a_read_of_many_pieces_borrows_only_one() {
    let rig = with_segments_of(16);
    let mount = rig.open();
    mount.put("file", 12 * MIB);
    let (file, mixed) = (mount.ino("file"), mount.create("mixed").unwrap());
    for piece in 0..4 {
        mount.fs.copy_range(file, (5 << 20) + (piece << 18), mixed, piece << 17, 1 << 17).unwrap();
    }
    mount.fs.seal_all().unwrap();
    mount.fs.sync().unwrap();
    let mut buffer = vec![0; MIB];
    (0..5).for_each(|mib| _ = mount.fs.read(file, mib << 20, &mut buffer, Wait::Yes).unwrap());
    buffer.fill(0);
    let found = mount.fs.gather(mixed, 0, &mut buffer, Reader { borrows: true, ..Wait::Yes.into() }).unwrap();
    let unfilled = buffer[..found.len].chunks(1 << 17).filter(|piece| piece.iter().all(|byte| *byte == 0));
    assert_eq!(unfilled.count(), 1);
}

#[test]
fn more_streams_than_windows_do_not_take_them_from_one_another() {
    let mut rig = with_segments_of(12);
    rig.open().put("file", 24 * 12 * MIB);
    rig.host.threaded = false;
    let (mount, tape, mut buffer) = (rig.open_read_only(), rig.host.tape(), vec![0; MIB / 4]);
    for offset in (0..48).flat_map(|step| (0..24).map(move |stream| stream * 12 * MIB + step * MIB / 4)) {
        mount.fs.read(mount.ino("file"), offset as u64, &mut buffer, Wait::Yes).unwrap();
    }
    let fetched = tape.shard_bytes(Op::Read) as usize / MIB;
    assert!(fetched < 2 * 24 * 12, "{fetched} MiB fetched");
}

#[test]
fn small_segments_queue_no_more_than_large_ones() {
    let rig = with_segments_of(1);
    let (mount, bytes) = (rig.open(), vec![7; MIB]);
    let file = mount.create("file").unwrap();
    let hang = rig.host.hang(|call| call.is_on_shard(Op::Write));
    let taken = (0..100).take_while(|mib| mount.fs.write(file, mib << 20, &bytes, false, Wait::No).is_ok()).count();
    drop(hang);
    assert!((20..40).contains(&taken), "{taken} MiB");
}
