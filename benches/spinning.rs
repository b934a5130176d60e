//! Streaming and rebuilding on simulated spinning disks: 8 ms a seek, 150 MB/s, one head each.
//!
//! A transfer seeks unless it continues the disk's last one in the same file, and so does every creation, and every
//! sync that has something to write. Nothing is cached or read ahead for us. Shards are in memory that was touched
//! beforehand, so that the machine's paging adds no time.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use lrcfs::code::{Code, Construction, Params};
use lrcfs::disk::{Caching, DirHost, Disk, Entry, Host, Space};
use lrcfs::fs::{Fs, NewNode, NewPool, ROOT, Wait};
use lrcfs::pool::{Access, Pool, Source};
use lrcfs::store::BLOCK_BYTES;
use lrcfs::upkeep::{Job, Upkeep};
use parking_lot::Mutex;

const SEEK: Duration = Duration::from_millis(8);
const BYTES_PER_S: f64 = 150e6;
const TOTAL_BYTES: u64 = 4 << 30;
const REQUEST_BYTES: usize = 1 << 20;

/// Reads or writes at an offset of an inode.
type Request<'a> = &'a (dyn Fn(u64, u64, &mut [u8]) -> lrcfs::fs::Result<usize> + Sync);

struct Spinning {
    host: Arc<DirHost>,
    platters: HashMap<PathBuf, Arc<Mutex<Platter>>>,
}

/// The blocks of one disk's shards. The files in its directory have only their lengths.
struct Platter {
    blocks: HashMap<(String, u64), Vec<u8>>,
    blank: Vec<Vec<u8>>,
}

impl Platter {
    fn new(bytes: u64) -> Self {
        Self { blocks: HashMap::new(), blank: vec![vec![1; BLOCK_BYTES]; bytes as usize / BLOCK_BYTES] }
    }

    fn write(&mut self, name: &str, offset: u64, data: &[u8]) {
        for (offset, data) in (offset..).step_by(BLOCK_BYTES).zip(data.chunks(BLOCK_BYTES)) {
            let mut block = self.blank.pop().unwrap_or_default();
            data.clone_into(&mut block);
            self.blocks.insert((name.to_owned(), offset), block);
        }
    }

    fn read(&self, name: &str, offset: u64, out: &mut [u8]) -> usize {
        let blocks = (offset..).step_by(BLOCK_BYTES).map_while(|offset| self.blocks.get(&(name.to_owned(), offset)));
        out.chunks_mut(BLOCK_BYTES).zip(blocks).map(|(out, block)| out.copy_from_slice(block)).count() * BLOCK_BYTES
    }

    fn wipe(&mut self) {
        self.blank.extend(self.blocks.drain().map(|(_, block)| block));
    }
}

fn is_shard(name: &str) -> bool {
    name.contains('/')
}

impl Host for Spinning {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let platter = self.platters.get(path).ok_or(io::ErrorKind::NotFound)?.clone();
        Ok(Arc::new(Drive { disk: self.host.open(path)?, platter, head: Mutex::default(), changed: Mutex::default() }))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.host.resolve(path)
    }

    fn random(&self) -> u64 {
        self.host.random()
    }
}

struct Drive {
    disk: Arc<dyn Disk>,
    platter: Arc<Mutex<Platter>>,
    /// The file and offset after the last transfer.
    head: Mutex<(String, u64)>,
    /// Folders with entries that are not synced.
    changed: Mutex<BTreeSet<String>>,
}

impl Drive {
    fn spin<T>(&self, name: &str, offset: u64, len: usize, work: impl FnOnce() -> T) -> T {
        let mut head = self.head.lock();
        let seek = if len > 0 && (head.0.as_str(), head.1) == (name, offset) { Duration::ZERO } else { SEEK };
        let done = Instant::now() + seek + Duration::from_secs_f64(len as f64 / BYTES_PER_S);
        *head = (name.to_owned(), offset + len as u64);
        let result = work();
        std::thread::sleep(done.saturating_duration_since(Instant::now()));
        result
    }
}

impl Disk for Drive {
    fn create(&self, name: &str) -> io::Result<()> {
        self.changed.lock().insert(name.rsplit_once('/').map_or("", |(folder, _)| folder).to_owned());
        self.spin(name, 0, 0, || self.disk.create(name))
    }

    fn write_at(&self, name: &str, offset: u64, data: &[u8], caching: Caching) -> io::Result<()> {
        self.spin(name, offset, data.len(), || {
            if !is_shard(name) {
                return self.disk.write_at(name, offset, data, caching);
            }
            self.platter.lock().write(name, offset, data);
            self.disk.write_at(name, offset + data.len() as u64 - 1, &[0], Caching::Cached)
        })
    }

    fn read_at(&self, name: &str, offset: u64, out: &mut [u8], caching: Caching) -> io::Result<usize> {
        // The watch reads the labels every second, which on a real disk stay in the page cache.
        if name.starts_with("label") {
            return self.disk.read_at(name, offset, out, caching);
        }
        self.spin(name, offset, out.len(), || {
            if is_shard(name) {
                Ok(self.platter.lock().read(name, offset, out))
            } else {
                self.disk.read_at(name, offset, out, caching)
            }
        })
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.spin("", 0, 0, || self.disk.sync(name))
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        if self.changed.lock().remove(folder) {
            self.spin("", 0, 0, || self.disk.sync_folder(folder))
        } else {
            self.disk.sync_folder(folder)
        }
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.disk.delete(name)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<Entry>> {
        self.disk.list(folder)
    }

    fn space(&self) -> io::Result<Space> {
        self.disk.space()
    }

    fn check_path(&self, witnesses: &[&str]) -> io::Result<()> {
        self.disk.check_path(witnesses)
    }

    fn lock(&self, exclusive: bool) -> io::Result<bool> {
        self.disk.lock(exclusive)
    }
}

fn main() -> Result<()> {
    let default = Code::build(Construction::Auto, Params { k: 6, r: 3, d: 4 })?;
    // With one group of all k, the pyramid code is a Reed-Solomon code with d − 1 parities.
    let reed_solomon = Code::build(Construction::Pyramid, Params { k: 6, r: 6, d: 4 })?;
    for (name, code, streams) in
        [("(6, 3, 4)", &default, 1), ("(6, 3, 4)", &default, 4), ("Reed-Solomon 6 + 3", &reed_solomon, 1)]
    {
        println!("{name}, {streams} at a time");
        run(code, streams)?;
    }
    Ok(())
}

fn run(code: &Code, streams: u64) -> Result<()> {
    let root = tempfile::tempdir_in("/dev/shm")?;
    let disks: Vec<_> = (0..code.n()).map(|disk| root.path().join(disk.to_string())).collect();
    disks.iter().try_for_each(std::fs::create_dir)?;
    let platter = || Arc::new(Mutex::new(Platter::new(TOTAL_BYTES / code.k() as u64 * 102 / 100)));
    let platters = disks.iter().map(|disk| (disk.clone(), platter())).collect();
    let host = Arc::new(Spinning { host: DirHost::new(), platters });
    lrcfs::fs::format(
        host.clone(),
        &NewPool { id: 1, disks: disks.clone(), spares: vec![], code: code.clone(), uid: 0, gid: 0 },
    )?;
    let fs =
        Fs::open(Pool::open(host.clone(), Source { paths: disks.clone(), ..Source::default() }, Access::ReadWrite)?)?;
    let upkeep = Upkeep::new(fs.clone());
    upkeep.start();
    // A mount begins by going over the pool, and commits as it does.
    std::thread::sleep(Duration::from_secs(1));

    let new = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
    let files = (0..streams)
        .map(|number| Ok(fs.create(ROOT, number.to_string().as_bytes(), &new)?.ino))
        .collect::<Result<Vec<_>>>()?;
    let stream = |what: &str, files: &[u64], request: Request| {
        let (start, bytes) = (Instant::now(), TOTAL_BYTES / streams);
        let one = |ino: u64| {
            let mut buffer = vec![7; REQUEST_BYTES];
            (0..bytes)
                .step_by(REQUEST_BYTES)
                .for_each(|offset| assert_eq!(request(ino, offset, &mut buffer).ok(), Some(REQUEST_BYTES)));
            fs.finish_writing(ino);
        };
        std::thread::scope(|scope| files.iter().for_each(|&ino| drop(scope.spawn(move || one(ino)))));
        fs.sync()?;
        let rate = (bytes * files.len() as u64) as f64 / start.elapsed().as_secs_f64();
        println!(
            "  {what:<16}{:>5.0} MB/s, {:.0}% of k disks",
            rate / 1e6,
            100.0 * rate / (code.k() as f64 * BYTES_PER_S)
        );
        anyhow::Ok(())
    };
    stream("write", &files, &|ino, offset, buffer| fs.write(ino, offset, buffer, false, Wait::Yes))?;
    fs.seal_all()?;
    let read = |ino, offset, buffer: &mut [u8]| fs.read(ino, offset, buffer, Wait::Yes);
    stream("read", &files, &read)?;
    if streams > 1 {
        stream("read one alone", &files[..1], &read)?;
    } else {
        std::fs::remove_dir_all(&disks[1]).and_then(|()| std::fs::create_dir(&disks[1]))?;
        host.platters[&disks[1]].lock().wipe();
        let start = Instant::now();
        let report = upkeep.replace(&disks[1], None, &Job::new())?;
        println!(
            "  rebuild: {} MiB from {} MiB in {:.2} s",
            report.rebuilt_bytes >> 20,
            report.read_bytes >> 20,
            start.elapsed().as_secs_f64()
        );
    }
    Ok(upkeep.close()?)
}
