//! The catalog as its file grows, shrinks and loses pages.

use lrcfs::fs::XattrMode;
use lrcfs::upkeep::Job;

use crate::mount::Mount;
use crate::rig::{KIB, Rig, default_code, edit};

/// redb doubles its file, and then gives up the free end of it a step at a time.
fn bloat(mount: &Mount) {
    for index in 0..400 {
        let name = format!("bloat{index}");
        mount.put(&name, 1);
        mount.fs.set_xattr(mount.ino(&name), b"user.bloat", &[1; 30 * KIB], XattrMode::Any, false).unwrap();
    }
    mount.fs.checkpoint().unwrap();
}

#[test]
fn copies_that_were_made_of_an_emptied_catalog_can_grow_again() {
    let rig = Rig::new(default_code(), 10, 0);
    bloat(&rig.open());
    rig.open().remove_set("bloat");
    for disk in rig.holders() {
        rig.wipe(disk);
        rig.open().upkeep.replace(&rig.disks[disk], None, &Job::new()).unwrap();
    }
    bloat(&rig.open());
    rig.assert_whole();
}

#[test]
fn a_page_that_is_lost_on_all_copies_takes_only_its_own_rows_from_a_reader() {
    let mut rig = Rig::new(default_code(), 10, 0);
    rig.settings.cache_bytes = 0;
    let (mount, value) = (rig.open(), |index: usize| format!("{index:x>200}").into_bytes());
    for index in 0..300 {
        let ino = mount.create(&index.to_string()).unwrap();
        mount.fs.set_xattr(ino, b"user.a", &value(index), XattrMode::Any, false).unwrap();
    }
    drop(mount);
    // Opened first, because with its debug assertions redb reads every page as it opens.
    let mount = rig.open_read_only();
    for disk in rig.holders() {
        edit(&rig.disks[disk].join("catalog"), |bytes| {
            let pages = bytes.chunks_mut(4 * KIB).filter(|page| page.windows(6).any(|it| it == b"xxx299"));
            pages.for_each(|page| page.fill(0));
        });
    }
    let reads = |index: usize| {
        mount.fs.get_xattr(mount.ino(&index.to_string()), b"user.a").is_ok_and(|found| found == value(index))
    };
    assert_eq!([0, 150, 299].map(reads), [true, true, false]);
}
