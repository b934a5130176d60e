//! How a mounted pool copes with many files, many names in one directory, and many extents in one file.
//!
//! `cargo bench --bench scale [-- FACTOR]` grows each to a tenth of its size and then to the whole, times FACTOR. At
//! both it reports the rate against that of the empty pool, the daemon's peak memory, and a mount after `kill -9`.
//! The pool of many files then gets a crowd of streams, for the peak with everything in use at once.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

const LRCFS: &str = env!("CARGO_BIN_EXE_lrcfs");

/// Makes the items with these numbers under a mount point.
type Grow = fn(&Path, std::ops::Range<u64>) -> Result<()>;

fn main() -> Result<()> {
    let factor: u64 = std::env::args().skip(1).find_map(|argument| argument.parse().ok()).unwrap_or(1);
    let cases: [(&str, u64, Grow); 3] =
        [("files", 1_000_000, files), ("names", 200_000, names), ("extents", 1_000_000, extents)];
    println!("{:>20} {:>10} {:>10} {:>10} {:>14}", "", "a second", "of empty", "peak MiB", "mount after kill");
    for (what, count, grow) in cases {
        let mut pool = Pool::new()?;
        // Items in one measurement of the rate. It has to span checkpoints, or it would depend on meeting one.
        let sample = count / 10;
        let rate = |pool: &Pool, from: u64| -> Result<f64> {
            let start = Instant::now();
            grow(&pool.point, from..from + sample)?;
            File::open(&pool.point)?.sync_all()?;
            Ok(sample as f64 / start.elapsed().as_secs_f64())
        };
        let (empty, mut made) = (rate(&pool, 0)?, sample);
        for size in [count * factor / 10, count * factor] {
            grow(&pool.point, made..size)?;
            let (now, peak) = (rate(&pool, size)?, pool.peak_mib()?);
            made = size + sample;
            let seconds = pool.kill_and_mount()?.as_secs_f64();
            println!("{:>20} {now:>10.0} {:>10.2} {peak:>10} {seconds:>14.2} s", format!("{size} {what}"), now / empty);
        }
        if what == "files" {
            crowd(&mut pool, made)?;
            println!("{:>20} {:>32}", "with 36 streams", pool.peak_mib()?);
        }
    }
    Ok(())
}

/// Fills the catalog's cache, and then has 24 readers and 12 writers of 256 MiB, and one of small files, all at once.
fn crowd(pool: &mut Pool, made: u64) -> Result<()> {
    let root = &pool.point.clone();
    let path = |stream: u32| root.join(format!("stream{stream}"));
    let write = |stream| {
        let mut file = File::create(path(stream))?;
        (0..256).try_for_each(|_| file.write_all(&[1; 1 << 20])).and_then(|()| file.sync_all())
    };
    let read = |stream| io::copy(&mut File::open(path(stream))?, &mut io::sink()).map(drop);
    (0..24).try_for_each(write)?;
    pool.kill_and_mount()?;
    (0..made).try_for_each(|number| fs::metadata(root.join(format!("{}/{number}", number / 1000))).map(drop))?;
    thread::scope(|scope| {
        let start = |stream| scope.spawn(move || if stream < 24 { read(stream) } else { write(stream) });
        let streams: Vec<_> = (0..36).map(start).collect();
        files(root, made..made + 15_000)?;
        streams.into_iter().try_for_each(|stream| Ok(stream.join().ok().context("a stream panicked")??))
    })
}

/// Files of 100 bytes, a thousand to a directory.
fn files(root: &Path, numbers: std::ops::Range<u64>) -> Result<()> {
    for number in numbers {
        let dir = root.join((number / 1000).to_string());
        if number.is_multiple_of(1000) {
            fs::create_dir(&dir)?;
        }
        fs::write(dir.join(number.to_string()), [1; 100])?;
    }
    Ok(())
}

/// In no order, which is the hard case for an index.
fn names(root: &Path, mut numbers: std::ops::Range<u64>) -> Result<()> {
    Ok(numbers.try_for_each(|number| {
        File::create(root.join(format!("{:016x}", fastrand::Rng::with_seed(number).u64(..)))).map(drop)
    })?)
}

/// With a hole after each, so that none continues another.
fn extents(root: &Path, mut numbers: std::ops::Range<u64>) -> Result<()> {
    let file = File::options().write(true).create(true).truncate(false).open(root.join("file"))?;
    Ok(numbers.try_for_each(|number| file.write_all_at(&[1; 512], number * 8192))?)
}

struct Pool {
    point: PathBuf,
    daemon: Child,
    root: tempfile::TempDir,
}

impl Pool {
    fn new() -> Result<Self> {
        let root = tempfile::tempdir()?;
        let (point, disks) =
            (root.path().join("mnt"), Vec::from_iter((0..10).map(|disk| root.path().join(disk.to_string()))));
        disks.iter().chain([&point]).try_for_each(fs::create_dir)?;
        ensure!(lrcfs(root.path()).args(["init", "pool.toml"]).args(&disks).status()?.success(), "init failed");
        Ok(Self { daemon: mount(root.path(), &point)?, point, root })
    }

    fn peak_mib(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.daemon.id()))?;
        let kib = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse::<u64>().ok());
        Ok(kib.context("no VmHWM")? >> 10)
    }

    fn kill_and_mount(&mut self) -> Result<Duration> {
        self.daemon.kill()?;
        self.daemon.wait()?;
        // Clearing the dead mount is the kernel dropping its cache of all those inodes, which is not what we time.
        lrcfs(self.root.path()).args(["unmount", "mnt"]).status()?;
        let start = Instant::now();
        self.daemon = mount(self.root.path(), &self.point)?;
        Ok(start.elapsed())
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        lrcfs(self.root.path()).args(["unmount", "mnt"]).status().ok();
        self.daemon.kill().and_then(|()| self.daemon.wait()).ok();
    }
}

fn lrcfs(root: &Path) -> Command {
    let mut command = Command::new(LRCFS);
    command.current_dir(root).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

fn mount(root: &Path, point: &Path) -> Result<Child> {
    let mut daemon = lrcfs(root).args(["mount", "pool.toml", "mnt", "--foreground"]).spawn()?;
    while !fs::read_to_string("/proc/self/mounts")?.contains(&*point.to_string_lossy()) {
        ensure!(daemon.try_wait()?.is_none(), "the mount failed");
        thread::sleep(Duration::from_millis(2));
    }
    fs::read_dir(point)?.next().transpose()?;
    Ok(daemon)
}
