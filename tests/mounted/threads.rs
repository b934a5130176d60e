//! Several threads at once, each against a model. Their files share directories, segments and commits.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};

use crate::harness::{BINARY, Pool, noise};

const THREADS: u64 = 4;
const STEPS: usize = 400;
const DIRS: [&str; 2] = ["a", "b"];

struct Actor {
    id: u64,
    rng: fastrand::Rng,
    files: BTreeMap<PathBuf, Vec<u8>>,
}

impl Actor {
    fn pick(&mut self) -> PathBuf {
        format!("{}/{}-{}", DIRS[self.rng.usize(..DIRS.len())], self.id, self.rng.u8(..3)).into()
    }

    /// Mostly small, and now and then more than a request holds.
    fn size(&mut self) -> usize {
        let bits = self.rng.u32(4..=21);
        self.rng.usize(1..1 << bits)
    }

    fn step(&mut self, root: &Path) {
        let (name, other, at, len) = (self.pick(), self.pick(), self.size() - 1, self.size());
        let path = root.join(&name);
        // Handles that can read go through the kernel's cache, and the others past it.
        let file = File::options().read(self.rng.bool()).write(true).create(true).truncate(false).open(&path).unwrap();
        let mut bytes = self.files.remove(&name).unwrap_or_default();
        let put = |bytes: &mut Vec<u8>, data: &[u8]| {
            bytes.resize(bytes.len().max(at + data.len()), 0);
            bytes[at..at + data.len()].copy_from_slice(data);
        };
        match self.rng.u8(..20) {
            0..=7 => {
                let data = noise(self.rng.u64(..), len);
                file.write_all_at(&data, at as u64).unwrap();
                put(&mut bytes, &data);
            }
            8 => {
                file.set_len(at as u64).unwrap();
                bytes.resize(at, 0);
            }
            9 => {
                fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, at as u64, len as u64)
                    .unwrap();
                bytes.iter_mut().skip(at).take(len).for_each(|byte| *byte = 0);
            }
            10 | 11 => {
                if let Some(source) = self.files.get(&other).filter(|source| !source.is_empty()) {
                    let from = File::open(root.join(&other)).unwrap();
                    let count = rustix::fs::copy_file_range(from, None, &file, Some(&mut (at as u64)), len).unwrap();
                    assert_eq!(count, len.min(source.len()));
                    put(&mut bytes, &source[..count]);
                }
            }
            12 => return fs::remove_file(path).unwrap(),
            13 => {
                fs::rename(path, root.join(&other)).unwrap();
                return drop(self.files.insert(other, bytes));
            }
            14 => file.sync_all().unwrap(),
            choice => {
                if choice != 15 {
                    fadvise(&file, 0, None, Advice::DontNeed).unwrap();
                }
                assert!(fs::read(&path).unwrap() == bytes, "{name:?} differs");
            }
        }
        self.files.insert(name, bytes);
    }

    fn compare(&self, root: &Path) {
        let mut found = BTreeMap::new();
        for entry in DIRS.iter().flat_map(|dir| fs::read_dir(root.join(dir)).unwrap()).map(Result::unwrap) {
            if entry.file_name().to_str().unwrap().starts_with(&format!("{}-", self.id)) {
                found.insert(entry.path().strip_prefix(root).unwrap().to_owned(), fs::read(entry.path()).unwrap());
            }
        }
        assert!(found == self.files, "the files of thread {} differ", self.id);
    }
}

#[test]
fn threads_agree_with_their_models_across_mounts_and_lost_disks() {
    let pool = Pool::new();
    let actor = |id| Actor { id, rng: fastrand::Rng::with_seed(id), files: BTreeMap::new() };
    let mut actors: Vec<Actor> = (0..THREADS).map(actor).collect();
    for lost in [0, 4, 9] {
        let mnt = pool.mount("");
        DIRS.iter().for_each(|dir| fs::create_dir_all(mnt.join(dir)).unwrap());
        thread::scope(|scope| {
            for actor in &mut actors {
                let pool = &pool;
                scope.spawn(move || {
                    actor.compare(&pool.mnt);
                    for step in 0..STEPS {
                        if (actor.id, step) == (0, STEPS / 2) {
                            pool.lose(&[lost]);
                        }
                        actor.step(&pool.mnt);
                    }
                    actor.compare(&pool.mnt);
                });
            }
        });
        mnt.unmount();
    }
    let mnt = pool.mount("ro");
    actors.iter().for_each(|actor| actor.compare(&mnt));
}

#[test]
fn thousands_of_files_stay_open_under_a_small_descriptor_limit() {
    const FILES: u64 = 3000;
    let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    limit.current = limit.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).unwrap();
    let pool = Pool::new();
    let mut limited = Command::new("prlimit");
    let mnt = pool.mount_by(limited.args(["--nofile=128", BINARY, "mount"]).args([&pool.file, &pool.mnt]));
    let files: Vec<File> = (0..FILES).map(|seed| File::create_new(mnt.join(seed.to_string())).unwrap()).collect();
    for half in 0..2 {
        for (seed, file) in (0..).zip(&files) {
            file.write_all_at(&noise(seed, 6000)[half * 3000..][..3000], half as u64 * 3000).unwrap();
        }
        files[0].sync_all().unwrap();
    }
    for (seed, file) in (0..).zip(files) {
        fadvise(&file, 0, None, Advice::DontNeed).unwrap();
        let mut bytes = vec![0; 6000];
        file.read_exact_at(&mut bytes, 0).unwrap();
        assert!(bytes == noise(seed, 6000));
    }
    crate::harness::succeeds(&mut pool.command("status"));
    mnt.unmount();
}
